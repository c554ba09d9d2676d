"""Reading jaxprs: the one walker, and the digest that programs are keyed on."""

import hashlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters import partial_eval

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., object])

SMOOTH = "jaxseir_smooth"
_CALLS = ("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2")
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_JAX = os.path.dirname(jax.__file__) + os.sep


def walk(
    jaxpr: ClosedJaxpr | Jaxpr,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any], T],
    enters: Callable[[JaxprEqn, list[T]], bool] = lambda call, operands: True,
    typed: bool = False,
) -> list[T]:
    """Interpret a jaxpr over things of any kind: arrays, or facts about them.

    `rule` gives an equation's results, and `constant` lifts a constant. Calls, such as of a user's
    own `jit`, are walked through unless `enters` says otherwise. With `typed`, a constant comes
    as an array of its variable's type, and not perhaps as a Python number.
    """
    body, constants = _opened(jaxpr)
    known = dict(zip(_inputs(jaxpr), inputs, strict=True))

    def lifted(atom: Var | Literal, value: Any) -> T:
        if typed and isinstance(dtype := dtype_of(atom), np.dtype):
            value = (
                np.zeros(shape_of(atom), dtype)
                if dtype.kind == "V"
                else np.asarray(value).astype(dtype)
            )
        return constant(value)

    known |= {v: lifted(v, value) for v, value in zip(body.constvars, constants, strict=False)}

    def read(atom: Var | Literal) -> T:
        return lifted(atom, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in _CALLS and enters(equation, operands):
            results = walk(_callee(equation), operands, rule, constant, enters, typed)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in body.outvars]


def equations(jaxpr: ClosedJaxpr | Jaxpr, loops: int = 0) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation at any depth, with the number of loops that it is inside."""
    for equation in _opened(jaxpr)[0].eqns:
        yield equation, loops
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, loops + (equation.primitive.name in ("while", "scan")))


def reads(function: Callable[[T], object], inputs: T) -> bool:
    """Whether any of a function's results is computed from its inputs."""
    jaxpr = jax.make_jaxpr(function)(inputs)

    def rule(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        return [any(operands)] * len(equation.outvars)

    return any(walk(jaxpr, [True] * len(_inputs(jaxpr)), rule, lambda _: False))


def in_primitives(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """With the high-level operations of newer JAX, such as `custom_root`, written out."""
    if getattr(jaxpr, "is_high", False):
        return partial_eval.lower_jaxpr2(jaxpr)  # pyright: ignore[reportAttributeAccessIssue]
    return jaxpr


def operation(equation: JaxprEqn) -> str:
    """The primitive's name, or that of the function of JAX's own that it calls."""
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        source = _opened(_callee(equation))[0].debug_info.func_src_info or ""
        if _JAX in source or equation.params["name"] == SMOOTH:
            return equation.params["name"]
    return name


def bind(equation: JaxprEqn, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """Run one equation as it stands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def dtype_of(atom: Any) -> np.dtype:
    return atom.aval.dtype


def scan_arity(equation: JaxprEqn) -> tuple[int, int]:
    """The constants and the carried values of a scan, which JAX's releases state differently."""
    body = _opened(equation.params["jaxpr"])[0]
    sides = (equation.invars, body.invars), (equation.outvars, body.outvars)
    unsliced, carried = (
        sum(shape_of(a) == shape_of(b) for a, b in zip(*side, strict=True)) for side in sides
    )
    return unsliced - carried, carried


def without_switches(function: Function) -> Function:
    """Hide a function's comparisons from the search for switches and jumps."""

    def smooth(*arguments: object) -> object:
        return function(*arguments)

    smooth.__name__ = smooth.__qualname__ = SMOOTH
    return jax.jit(smooth)  # pyright: ignore[reportReturnType]


class Digest(NamedTuple):
    """Equal for jaxprs that compute the same thing from the same constants.

    `callbacks` holds what has no value to hash. `custom_rules` says that a derivative would run
    Python that the jaxpr does not show.
    """

    hash: bytes
    callbacks: tuple[Hashable, ...]
    custom_rules: bool


def digest(jaxpr: ClosedJaxpr) -> Digest | None:
    """None if a constant is itself being traced."""
    if any(isinstance(constant, Tracer) for constant in jaxpr.consts):
        return None
    hasher = _Hasher()
    return Digest(hasher.jaxpr(jaxpr), tuple(hasher.callbacks), hasher.custom_rules)


class _Hasher:
    def __init__(self) -> None:
        self.callbacks: list[Hashable] = []
        self.custom_rules = False
        self._seen: dict[int, bytes] = {}

    def jaxpr(self, jaxpr: ClosedJaxpr | Jaxpr) -> bytes:
        if id(jaxpr) not in self._seen:
            lines: list[object] = [str(variable.aval) for variable in _inputs(jaxpr)]

            def rule(equation: JaxprEqn, operands: list[object]) -> list[object]:
                name = equation.primitive.name
                settings = [(k, self._setting(v, name)) for k, v in sorted(equation.params.items())]
                lines.append((name, operands, settings))
                return [(len(lines), at) for at in range(len(equation.outvars))]

            inputs: list[object] = list(range(len(lines)))
            outputs = walk(jaxpr, inputs, rule, _number, lambda call, operands: False)
            self._seen[id(jaxpr)] = hashlib.sha256(repr((lines, outputs)).encode()).digest()
        return self._seen[id(jaxpr)]

    def _setting(self, setting: object, primitive: str) -> object:
        if isinstance(setting, ClosedJaxpr | Jaxpr):
            if any(isinstance(each, Tracer) for each in _opened(setting)[1]):
                return self.callbacks.append(object())  # Equal to no other.
            return self.jaxpr(setting)
        if isinstance(setting, tuple | list):
            return [self._setting(each, primitive) for each in setting]
        if isinstance(setting, np.ndarray | jax.Array):
            return _number(setting)
        if primitive in _CUSTOM_RULES:
            self.custom_rules = True
            return setting if isinstance(setting, int) else None
        text = repr(setting)
        if " at 0x" in text or (callable(setting) and not isinstance(setting, type)):
            self.callbacks.append(setting if isinstance(setting, Hashable) else object())
            return None
        return text


def _number(value: Any) -> object:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        return str(value.dtype), _number(jax.random.key_data(value))
    array = np.asarray(value)
    content = array.tobytes()
    return (
        array.dtype.str,
        array.shape,
        content if array.size < 4 else hashlib.sha256(content).digest(),
    )


def _opened(jaxpr: Any) -> tuple[Jaxpr, Sequence[object]]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _inputs(jaxpr: ClosedJaxpr | Jaxpr) -> list[Var]:
    """With the constants that it has no values for, as in Equinox's converted closures."""
    body, constants = _opened(jaxpr)
    return [*body.constvars[len(constants) :], *body.invars]


def _callee(call: JaxprEqn) -> ClosedJaxpr | Jaxpr:
    return call.params.get("jaxpr") or call.params["call_jaxpr"]
