"""Lowering of random keys, which give the same numbers as they do in JAX."""

import math

import jax
import numpy as np

from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native.building import KEY, Builder, Equation, Rules, Type
from jaxseir.runtime.backends.native.graph import Var

_WORD = np.dtype(np.uint32)


def _seed(graph: Builder, equation: Equation) -> list[Var]:
    (seed,) = equation.inputs
    return [graph.convert(seed if seed.dtype.itemsize == 8 else graph.convert(seed, _WORD), KEY)]


def _wrap(graph: Builder, equation: Equation) -> list[Var]:
    words = graph.unstack(equation.inputs[0], len(equation.shape))
    return [graph.elementwise("join_words", words, equation.shape, KEY)]


def _unwrap(graph: Builder, equation: Equation) -> list[Var]:
    (keys,) = equation.inputs
    return [graph.stack(_words(graph, keys), len(keys.shape))]


def _fold_in(graph: Builder, equation: Equation) -> list[Var]:
    keys, data = equation.inputs
    return [graph.elementwise("threefry", [keys, graph.convert(data, KEY)], equation.shape, KEY)]


def _split(graph: Builder, equation: Equation) -> list[Var]:
    if not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
        raise UnsupportedError("JAX's earlier stream of random numbers")
    (keys,), shape = equation.inputs, equation.shape
    own, axes = shape[len(keys.shape) :], range(len(keys.shape), len(shape))
    (counts,) = graph.pure("iota", [], [Type((math.prod(own),), KEY)], dimension=0)
    counts = graph.broadcast(graph.reshape(counts, own), shape, axes)
    return [graph.elementwise("threefry", [graph.broadcast(keys, shape), counts], shape, KEY)]


def _bits(graph: Builder, equation: Equation) -> list[Var]:
    (bits,), ((shape, dtype),) = _split(graph, equation), equation.types
    if dtype.itemsize < 8:
        bits = graph.elementwise("xor", _words(graph, bits), shape, _WORD)
    return [graph.convert(bits, dtype)]


def _words(graph: Builder, keys: Var) -> list[Var]:
    return [
        graph.elementwise(name, [keys], keys.shape, _WORD) for name in ("high_word", "low_word")
    ]


RULES: Rules = {
    f"random{rule.__name__}": rule for rule in (_seed, _wrap, _unwrap, _fold_in, _split, _bits)
}
