"""The shapes and axes of a model's outputs, which are found once, by tracing."""

import jax

from jaxseir.model.axes import Axes, Shape
from jaxseir.model.dynamics import AT_REST, Instant, initial_state
from jaxseir.model.spec import ModelSpec, layout_of


def output_shape(model: ModelSpec, name: str) -> Shape:
    """The shape of an output at one time."""
    return _output(model, name)[0]


def axes_of(model: ModelSpec, name: str) -> Axes | None:
    """The named axes of an output or a value, in its array's order. None if they have no names."""
    layout = layout_of(model)
    return layout.axes_of(name) if name in layout.defaults else _output(model, name)[1]


def _output(model: ModelSpec, name: str) -> tuple[Shape, Axes | None]:
    layout, known = layout_of(model), vars(model).setdefault("_outputs", {})
    if name in model.compartments or (name in layout.flows and not layout.named):
        own = layout.axes.get(name, layout.grid.axes)
        return layout.grid.shape_of(own), own
    if name not in model.definitions and name not in layout.flows:
        return (), ()

    def find() -> None:
        now = Instant(model, 0.0, initial_state(model, {}), {}, AT_REST)
        known[name] = now.output(name).shape, now.axes_of(name)

    if name not in known:
        jax.eval_shape(find)
    return known[name]
