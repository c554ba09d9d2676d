"""What a track was asked, and the filters that answer it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, DataError, Error, InputError, SolveError, in_field, warn
from jaxseir.core.placement import Placement, placed
from jaxseir.core.progress import Progress, tracking
from jaxseir.data.messages import moment, some
from jaxseir.data.truth import ends_of
from jaxseir.formats import load_model
from jaxseir.formats.distributions import is_distribution
from jaxseir.inference.filtering.bank import banks
from jaxseir.inference.filtering.filters import Filter, Maker, Variant
from jaxseir.inference.filtering.space import Settings
from jaxseir.inference.observation.series import Series
from jaxseir.model.model import Model

MAX_VARIANTS = 20
STRAY_ROWS = 12
"""A place is left out if it leaps so many rows at once, past the last row of most places."""

Filters = tuple[Filter, ...]
"""One place's, for each variant."""


class Place(NamedTuple):
    series: dict[str, Series]
    values: dict[str, object]


@dataclass(frozen=True, eq=False)
class Question:
    name: str
    variants: tuple[Variant, ...]
    settings: Settings
    placement: Placement

    def filters(self, places: Mapping[Hashable, Place]) -> dict[Hashable, Filters | Error]:
        """Not yet run. Each goes on to the last row of any, so that all have one origin."""
        ends = {name: _ends(place) for name, place in places.items()}
        maker, strays = Maker(self.settings), _strays(ends)
        lasts = (own[-1] for name, own in ends.items() if name not in strays)
        last = np.asarray(max(lasts, default=np.nan))[()]
        found: dict[Hashable, Filters | Error] = {}
        for name, place in places.items():
            try:
                if name in strays:
                    raise DataError(strays[name])
                found[name] = tuple(maker.filter(each, *place, last) for each in self.variants)
            except InputError as error:
                found[name] = error
        return found

    def answered(
        self,
        places: Mapping[Hashable, Place],
        earlier: Sequence[Mapping[Hashable, Filters | Error]] = (),
        progress: Progress = False,
    ) -> dict[Hashable, Filters | Error]:
        """Run each place's filters, from where its data leave those of its `earlier` ones."""
        found = self.filters(places)
        sound = {name: own for name, own in found.items() if not isinstance(own, Error)}
        for name, own in sound.items():
            for old in (each[name] for each in earlier if name in each):
                for new, before in () if isinstance(old, Error) else zip(own, old, strict=True):
                    new.inherit(before)
        every = [each for own in sound.values() for each in own]
        with tracking(progress, "tracking", sum(each.last_leg + 1 for each in every)) as advance:
            for bank in banks(every):
                bank.run(advance)
        for name, own in sound.items():
            if failure := next((each.failure for each in own if each.failure), None):
                found[name] = SolveError(failure)
        return found


class Followed(NamedTuple):
    """Places and their filters. One that has none is in `failed`, which says why."""

    question: Question
    places: dict[Hashable, Place]
    filters: dict[Hashable, Filters]
    failed: dict[Hashable, str]

    def only(self, name: Hashable) -> "Followed":
        """One place, under the name `""`."""
        return Followed(self.question, {"": self.places[name]}, {"": self.filters[name]}, {})


def follow(
    question: Question,
    places: dict[Hashable, Place],
    unread: Mapping[Hashable, Error],
    earlier: Sequence[Mapping[Hashable, Filters]] = (),
    progress: Progress = False,
) -> Followed:
    """Places that fail are left out, as are those whose data were `unread`, unless all are."""
    with placed(*question.placement):
        read = {name: place for name, place in places.items() if name not in unread}
        found = {**question.answered(read, earlier, progress), **unread}
    filters = {name: own for name in places if not isinstance(own := found[name], Error)}
    errors = {
        name: error for name in {**places, **unread} if isinstance(error := found[name], Error)
    }
    if errors:
        name, error = next(iter(errors.items()))
        if not filters and len({*map(str, errors.values())}) == 1:
            raise error
        if not filters:
            message = f"no place could be tracked. {name}: {error}"
            raise type(error)(message, code=error.code, field=error.field)
        warn(f"left out {some(map(str, errors))}. See `failed`. {name}: {error}")
    return Followed(question, places, filters, {name: str(why) for name, why in errors.items()})


def as_variants(model: Model, priors: object, variants: object) -> tuple[Variant, ...]:
    if not isinstance(priors := {} if priors is None else priors, Mapping):
        message = "priors must map names to distributions such as 'lognormal(2, 0.5)'"
        raise InputError(message, code=Code.WRONG_TYPE, field="priors")
    if variants is None:
        return (Variant(model, {}, dict(priors)),)
    if not isinstance(variants, list | tuple) or not 0 < len(variants) <= MAX_VARIANTS:
        raise InputError(
            f"variants must list 1 to {MAX_VARIANTS} models, or sets of values and priors, as in "
            "[{'gamma': 0.2}, {'gamma': 'lognormal(0.3, 0.1)'}]",
            field="variants",
        )
    return tuple(_as_variant(model, priors, each) for each in variants)


@in_field("variants")
def _as_variant(model: Model, priors: Mapping[str, object], given: object) -> Variant:
    if not isinstance(given, Mapping):
        return Variant(load_model(given), {}, dict(priors))  # pyright: ignore[reportArgumentType]
    own = {name: spec for name, spec in given.items() if is_distribution(spec)}
    values = {name: value for name, value in given.items() if name not in own}
    return Variant(model, values, {k: v for k, v in priors.items() if k not in values} | own)


def _ends(place: Place) -> np.ndarray:
    """The times of the rows, with or without a value. Of mixed kinds, they are the first's."""
    ends = [ends_of(each.counts) for each in place.series.values()]
    return np.unique(np.concatenate([own for own in ends if own.dtype == ends[0].dtype]))


def _strays(ends: Mapping[Hashable, np.ndarray]) -> dict[Hashable, str]:
    """Why some places' times cannot go with the rest's. One mistyped year would move the origin."""
    dated = {name for name, own in ends.items() if own.dtype.kind == "M"}
    alike = dated if 2 * len(dated) >= len(ends) else ends.keys() - dated
    mixed = "of its times and the other places', only one kind are dates"
    strays, lasts = dict.fromkeys(ends.keys() - alike, mixed), sorted(ends[k][-1] for k in alike)
    for name in alike:
        own, usual = ends[name], lasts[(len(lasts) - 1) // 2]
        if own[-1] > usual and (known := own[own <= usual]).size > 1:
            steps = np.diff(np.append(usual, own[own > usual]))
            if steps.max() > STRAY_ROWS * np.median(np.diff(known)):
                strays[name] = (
                    f"its rows leap to {moment(own[len(known) + steps.argmax()])}, though most "
                    f"places' end by {moment(usual)}. Check that time"
                )
    return strays
