"""`js.load_fit`."""

import os

from jaxseir.core.errors import InputError
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.fits import Fits
from jaxseir.inference.fitting import load_fit as load_one_fit  # noqa: F401
from jaxseir.inference.fitting import read_saved, reopen
from jaxseir.inference.result import Fit


def load_fit(path: str | os.PathLike[str], model: ModelLike | None = None) -> Fit | Fits:
    """Open what `fit.save`, `fits.save` or `jaxseir fit --out` wrote.

    A model that was made in Python must be passed.
    """
    stored, given = read_saved(path), None if model is None else load_model(model)
    result = stored.get("result", stored) if isinstance(stored, dict) else stored
    if not (isinstance(result, dict) and result.get("fits")):
        return reopen(stored, str(path), given)
    try:
        return Fits.from_dict(result, given)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"{path} holds many fits, but it is damaged") from None
