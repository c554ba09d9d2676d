"""Which groups of which compartments a flow or a pulse takes people from, and gives them to."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.axes import Axes, Grid, Shape, by
from jaxseir.model.layout import Layout
from jaxseir.model.parts import Part


class End(NamedTuple):
    """A compartment's axes, and the place on each one of which a single group is meant."""

    own: Axes
    places: dict[str, int]

    @property
    def free(self) -> Axes:
        return tuple(axis for axis in self.own if axis not in self.places)


def end_of(layout: Layout, compartment: str | None) -> End | None:
    if compartment is None:
        return None
    own, labels = layout.axes[compartment], Part.labels_of(compartment)
    return End(own, layout.grid.places(labels, own, repr(compartment)))


@dataclass(frozen=True)
class Route:
    """The channels between two ends, one for each combination of groups along `axes`."""

    grid: Grid
    source: End | None
    target: End | None
    axes: Axes

    @property
    def shape(self) -> Shape:
        return self.grid.shape_of(self.axes)

    @property
    def leaving(self) -> Axes:
        """The axes along which channels leave different entries of the source."""
        return tuple(k for k in self.axes if self.source is None or k in self.source.free)

    def placed(self, numbers: jax.Array, end: End | None) -> jax.Array:
        """A number for each channel, added up in the shape of a whole compartment."""
        if end is None or (end.own == self.axes and not end.places):
            return numbers
        kept = [axis for axis in self.axes if axis in end.free]
        if others := [k for k, axis in enumerate(self.axes) if axis not in kept]:
            numbers = jnp.sum(numbers, others, dtype=numbers.dtype)
        numbers = jnp.transpose(numbers, [kept.index(axis) for axis in end.free])
        sizes = dict(zip(end.own, self.grid.shape_of(end.own), strict=True))
        numbers = numbers.reshape([1 if axis in end.places else sizes[axis] for axis in end.own])
        if not end.places:
            return numbers
        margins = {axis: (at, sizes[axis] - 1 - at, 0) for axis, at in end.places.items()}
        padding = [margins.get(axis, (0, 0, 0)) for axis in end.own]
        return lax.pad(numbers, jnp.zeros((), numbers.dtype), padding)

    def seen(self, whole: jax.Array, end: End | None) -> jax.Array:
        """What each channel finds in an array that has the shape of a whole compartment."""
        if end is None or (end.own == self.axes and not end.places):
            return whole
        part = whole[tuple(end.places.get(axis, slice(None)) for axis in end.own)]
        part = part.transpose([end.free.index(axis) for axis in self.axes if axis in end.free])
        sizes = zip(self.axes, self.shape, strict=True)
        return part.reshape([size if axis in end.free else 1 for axis, size in sizes])

    def entries(self, end: End | None) -> np.ndarray | None:
        """For each channel, its place in the flattened compartment."""
        if end is None:
            return None
        shape = self.grid.shape_of(end.own)
        places = np.arange(math.prod(shape)).reshape(shape)
        return np.broadcast_to(self.seen(places, end), self.shape)  # pyright: ignore[reportArgumentType]


class Move(NamedTuple):
    """People going from one state to another, as part of `flow` (or of none, between stages).

    `rate` has an entry for each channel of the `route`.
    """

    flow: str | None
    source: str | None
    target: str | None
    rate: jax.Array
    route: Route

    def taken(self, numbers: jax.Array) -> jax.Array:
        """A number for each channel, added up in the shape of the source."""
        return self.route.placed(numbers, self.route.source)

    def given(self, numbers: jax.Array) -> jax.Array:
        """A number for each channel, added up in the shape of the target."""
        return self.route.placed(numbers, self.route.target)

    def at_source(self, whole: jax.Array) -> jax.Array:
        """An array in the shape of the source, as each channel finds it."""
        return jnp.broadcast_to(self.route.seen(whole, self.route.source), self.route.shape)

    @property
    def leaves(self) -> np.ndarray | None:
        return self.route.entries(self.route.source)

    @property
    def joins(self) -> np.ndarray | None:
        return self.route.entries(self.route.target)

    @property
    def fans(self) -> tuple[int, ...]:
        """The axes of `rate` along which channels leave one entry of the source."""
        return tuple(k for k, axis in enumerate(self.route.axes) if axis not in self.route.leaving)


def links(layout: Layout, source: str, target: str) -> np.ndarray:
    """Which entries of the source, in rows, a flow can take to which of the target."""
    ends = end_of(layout, source), end_of(layout, target)
    route = Route(
        layout.grid, *ends, layout.grid.in_order({k for end in ends if end for k in end.free})
    )
    linked = np.zeros((layout.size([source]), layout.size([target])), bool)
    linked[route.entries(route.source), route.entries(route.target)] = True
    return linked


def routed(
    layout: Layout,
    ends: tuple[str | None, str | None],
    size: ArrayLike,
    shares: ArrayLike | None,
    what: str,
) -> tuple[Route, jax.Array, ArrayLike]:
    """The route of a lined-up rate or amount, how much takes each channel, and the shares' sum.

    The size has the source's axes, and is the same in each group of any that it lacks. An axis
    that only the target has must be one of the size's, or of the `shares`.
    """
    grid, size = layout.grid, jnp.asarray(size, float)
    source, target = (end_of(layout, end) for end in ends)
    if not layout.named:
        return Route(grid, source, target, grid.axes), layout.each_group(size, what), 1.0
    leaving, joining = (end.free if end else () for end in (source, target))
    # A rate by dose that leaves S[none] is a slip, such as S for S[none].
    allowed = {*leaving, *joining} - {*source.places} if source else {*grid.axes}
    if size.ndim < len(grid.axes):
        size = grid.line_up_numbers(size, leaving or joining)
    found = grid.axes_in(size.shape)
    if found is None or not set(found) <= allowed:
        raise grid.misfit(what, size.shape, grid.in_order(allowed))
    gained = tuple(axis for axis in joining if axis not in (*leaving, *found))
    several = tuple(axis for axis in gained if len(grid.groups[axis]) > 1)
    axes = grid.in_order({*leaving, *joining, *found})
    total = 1.0
    if shares is not None:
        shares = jnp.asarray(shares, float)
        total = _total(grid, shares, several, axes, bool(source))
        size = size * (shares / total)  # So nobody is lost or made, whatever they add up to.
    elif source and several:
        group = f"{ends[1]}[{grid.groups[several[0]][0]}]"
        raise ModelError(
            f"{what} is not by {several[0]}, but {ends[1]!r} is. Give the shares as `split`, "
            f"or name one group, as in {group!r}",
            code=Code.WRONG_SHAPE,
        )
    return Route(grid, source, target, axes), grid.store(size, axes, what), total


def _total(grid: Grid, shares: jax.Array, gained: Axes, axes: Axes, all_of_them: bool) -> jax.Array:
    if not gained:
        message = "`split` needs an axis that the target has, and the source and the rate lack"
        raise ModelError(message, code=Code.WRONG_SHAPE)
    found = grid.axes_in(shares.shape)
    if found is None or not set(found) <= set(axes):
        raise grid.misfit("`split`", shares.shape, gained)
    along = [axis for axis in gained if axis in found]
    if not along or (all_of_them and len(along) < len(gained)):
        message = f"`split` is {by(found)}, but must give a share for each group {by(gained)}"
        raise ModelError(message, code=Code.WRONG_SHAPE)
    return grid.sum(shares, *along)
