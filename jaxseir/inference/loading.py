"""`js.load_fit`."""

import os
from typing import Any

from jaxseir.core.errors import InputError
from jaxseir.core.files import read_saved
from jaxseir.core.records import Record
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.fits import Fits
from jaxseir.inference.result import Fit
from jaxseir.inference.stochastic.result import FORMAT, StochasticFit
from jaxseir.model.model import Model

MAX_FILE_BYTES = 256 * 2**20


def load_fit(path: str | os.PathLike[str], model: ModelLike | None = None) -> Fit | Fits:
    """Open what `fit.save`, `fits.save` or `jaxseir fit --out` wrote.

    A model that was made in Python must be passed.
    """
    stored = read_saved(path, "fit", MAX_FILE_BYTES)
    given = None if model is None else load_model(model)
    result = stored.get("result", stored) if isinstance(stored, dict) else stored
    if not (isinstance(result, dict) and result.get("fits")):
        return reopen(stored, str(path), given)
    try:
        return Fits.from_dict(result, given)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"{path} holds many fits, but it is damaged") from None


def load_one_fit(path: str | os.PathLike[str]) -> Fit:
    """For a job, which takes one fit and never many."""
    return reopen(read_saved(path, "fit", MAX_FILE_BYTES), str(path))


def reopen(stored: Any, what: str, model: Model | None = None) -> Fit:
    """A fit from its `to_dict()`, or from a job's record of it."""
    try:
        stored = stored.get("result", stored)
        if "fits" in stored:
            raise InputError(f"{what} holds many fits. To forecast each, give their job a horizon")
        if "asked" not in stored and stored.get("format", 1) == 1:
            raise KeyError("asked")
        result = restored(stored, model)
        if stored["asked"]["model"] is not None:
            _ = result._optimum
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(f"{what} is not a saved fit, or it is damaged") from None
    return result


def restored(stored: Record, model: Model | None = None) -> Fit:
    """Either kind of fit, from its `to_dict()`."""
    return (StochasticFit if stored.get("format") == FORMAT else Fit).from_dict(stored, model)
