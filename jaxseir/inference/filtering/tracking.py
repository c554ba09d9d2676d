"""`js.track`, `js.track_many` and `js.load_track`."""

import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from jaxseir.core.errors import Code, Error, InputError, unknown_name, warn
from jaxseir.core.files import read_saved
from jaxseir.core.options import BACKEND, DeviceLike, SolveOptions
from jaxseir.core.placement import placement, placing
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record
from jaxseir.data.messages import some
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.filtering.options import METHOD
from jaxseir.inference.filtering.question import Place, Question, as_variants, follow
from jaxseir.inference.filtering.space import Settings
from jaxseir.inference.filtering.track import Track
from jaxseir.inference.filtering.tracks import Tracks
from jaxseir.inference.forecast.forecasts import by_warning
from jaxseir.inference.observation.series import as_series
from jaxseir.inference.options import LIKELIHOOD
from jaxseir.model.model import Model
from jaxseir.runtime.batches import as_mapping
from jaxseir.simulation.solve import check_options

Name = TypeVar("Name", bound=Hashable)
DriftLike = str | Sequence[str] | Mapping[str, object] | None
Variants = Sequence[ModelLike] | None

MAX_PLACES = 10_000
MAX_FILE_BYTES = 2 << 30


@placing
def track(
    model: ModelLike,
    data: Mapping[str, object],
    values: Mapping[str, object] | None = None,
    *,
    priors: Mapping[str, object] | None = None,
    drift: DriftLike = None,
    variants: Variants = None,
    likelihood: str = LIKELIHOOD.default,
    delay: object = None,
    start: object = None,
    method: str = METHOD.default,
    members: int | None = None,
    step: float | None = None,
    seed: int | None = 0,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
) -> Track:
    """Filter a model through data, a row at a time, while its rates drift.

    The ensemble Kalman filter is Anderson's (2001), on the log scale and with each row's exact
    likelihood. It allows each row a small chance of being an outlier, or a leap of the epidemic.
    The size of the noise is learnt, as are weekday effects in daily data. Triggers hold member by
    member, and a model with `delay()` is refused.

    If no value of the model has a prior, the drifting rates and the infected are taken as rough
    guesses. One rate whose drift is left open may then also pull back to an Rt of 1.1.

    Args:
        data: As for `fit`, as are `likelihood`, `delay`, `start`, `seed`, `device`, `backend` and
            `progress`.
        values: What is known. A value takes the place of the model's prior on it.
        priors: Laid over the model's `[priors]`. None takes one away.
        drift: In place of the model's `[drift]`: a table such as `{"beta": {"sd": 0.1, "per": 7,
            "half_life": 14}}`, or only names, whose drift the data then choose.
        variants: To be tracked apart and averaged. Each is a mapping of values and priors, or
            another model with the same series.
        method: `"kalman"`, or `"particle"`, which follows whole people in steps of length `step`.
            `"auto"` takes that for a population of up to 2,000.
        members: The size of the ensemble, or the number of particles. By default it is 120 to 600,
            by the model's size, or 1,000 particles.
    """
    settings = Settings.checked(drift, start, method, members, step, seed)
    question = _question(model, priors, variants, settings)
    place = Place(as_series(data, likelihood, delay), as_mapping(values))
    found = Track(follow(question, {"": place}, {}, progress=progress))
    for each in found.warnings:
        warn(each)
    return found


@placing
def track_many(
    model: ModelLike,
    data: Mapping[Name, Mapping[str, object]] | Sequence[Mapping[str, object]],
    values: Mapping[str, object] | None = None,
    *,
    each: Mapping[Name, Mapping[str, object]] | None = None,
    priors: Mapping[str, object] | None = None,
    drift: DriftLike = None,
    variants: Variants = None,
    likelihood: str = LIKELIHOOD.default,
    delay: object = None,
    start: object = None,
    method: str = METHOD.default,
    members: int | None = None,
    step: float | None = None,
    seed: int | None = 0,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
) -> Tracks:
    """Track each place by itself, with all their members in one batch.

    All go on to the last row of any. One that cannot be tracked is left out, with a warning.
    Places share their random numbers, so their sample trajectories tend to rise and fall together.
    Other arguments are those of `track`.

    Args:
        data: For each place's name, or in a list, what `track` takes as its data.
        each: For a place's name, values of its own, such as its population. A place that it
            lacks is left out, unless `values` has all that the others are given.
    """
    settings = Settings.checked(drift, start, method, members, step, seed)
    question, common = _question(model, priors, variants, settings), as_mapping(values)
    sets: Any = dict(enumerate(data)) if isinstance(data, list | tuple) else data
    sound = isinstance(sets, Mapping) and all(isinstance(one, Mapping) for one in sets.values())
    if not sound or not 0 < len(sets) <= MAX_PLACES:
        example = "as in {'06': {'admission': counts}}"
        raise InputError(f"data must hold 1 to {MAX_PLACES:,} places, {example}", field="data")
    given: Any = each
    own: dict[Any, Record] = {name: as_mapping(one) for name, one in as_mapping(given).items()}
    if own and not own.keys() & sets.keys():
        raise unknown_name("place", next(iter(own)), map(str, sets), "each")
    needed = {key for one in own.values() for key in one} - common.keys()
    places, unread = dict[Hashable, Place](), dict[Hashable, Error]()
    for name, one in sets.items():
        places[name] = Place({}, common | own.get(name, {}))
        try:
            if needed and name not in own:
                message = f"`each` gives the other places {some(sorted(needed))}, but not this one"
                raise InputError(message, code=Code.MISSING, field="each")
            places[name] = places[name]._replace(series=as_series(one, likelihood, delay))
        except InputError as error:
            unread[name] = error
    found = Tracks(follow(question, places, unread, progress=progress))
    if doubts := by_warning({name: one.warnings for name, one in found.items()}):
        why, (name, *_) = next(iter(doubts.items()))
        doubted = dict.fromkeys(str(each) for names in doubts.values() for each in names)
        warn(f"see the warnings of {some(doubted)}. {name}: {why}")
    return found


def load_track(path: str | os.PathLike[str], model: ModelLike | None = None) -> Track | Tracks:
    """Open what `track.save` or `tracks.save` wrote. A model made in Python must be passed."""
    stored, file = read_saved(path, "track", MAX_FILE_BYTES), Path(path).expanduser()
    return reopen(stored, str(file), None if model is None else load_model(model))


def reopen(stored: Record, what: str, model: Model | None = None) -> Track | Tracks:
    """One track or many, from `to_dict()` or from a job's record of it."""
    try:
        stored = stored.get("result", stored)
        stored = stored.get("tracks", stored)
        if "tracked" not in stored:
            raise KeyError("tracked")
        return (Tracks if "locations" in stored else Track).from_dict(stored, model)
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, StopIteration, TypeError, ValueError):
        raise InputError(f"{what} is not a saved track, or it is damaged") from None


def _question(model: ModelLike, priors: object, variants: object, settings: Settings) -> Question:
    model = load_model(model)
    check_options(SolveOptions.checked())
    return Question(model.name, as_variants(model, priors, variants), settings, placement())
