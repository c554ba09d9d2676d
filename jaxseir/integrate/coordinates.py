"""The solver's vector: a model's states, and then the flows that are counted."""

import math
from collections.abc import Container, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of


class Coordinates:
    """With one vector, a step has the same few operations however many compartments there are."""

    def __init__(self, model: Model, flows: Sequence[str]) -> None:
        layout = layout_of(model)
        self.shapes = {name: layout.shapes[name] for name in layout.states}
        self.shapes |= {name: output_shape(model, name) for name in flows}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]
        self._flows, self.is_flow = flows, self.mask(flows)

    def pack(self, parts: Mapping[str, jax.Array]) -> jax.Array:
        return pack(parts, self.shapes)

    def unpack(self, vector: jax.Array, names: Sequence[str] | None = None) -> State:
        """From the whole vector, or from one of these parts alone."""
        shapes = self.shapes if names is None else {name: self.shapes[name] for name in names}
        parts = lax.split(vector, [math.prod(shape) for shape in shapes.values()])
        return {k: lax.reshape(part, s) for (k, s), part in zip(shapes.items(), parts, strict=True)}

    def states(self, vector: jax.Array) -> State:
        return {name: part for name, part in self.unpack(vector).items() if name not in self._flows}

    def mask(self, names: Container[str]) -> np.ndarray:
        return np.array([name in names for name in self.shapes]).repeat(self._sizes)

    def without_flows(self, vector: jax.Array) -> jax.Array:
        return jnp.where(self.is_flow, 0, vector) if self.is_flow.any() else vector

    def only_flows(self, vector: jax.Array) -> jax.Array | float:
        return jnp.where(self.is_flow, vector, 0) if self.is_flow.any() else 0.0
