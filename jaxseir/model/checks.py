"""What is checked when a model is made, so that a mistake shows on the line that made it."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import (
    Error,
    InputError,
    ModelError,
    UnknownNameError,
    suggestion,
    unknown_name,
)
from jaxseir.model import dynamics
from jaxseir.model.parts import Change, Course, Flow, Pulse, Quantity, Reset, Steps, measure

if TYPE_CHECKING:
    from jaxseir.model.model import Model

MAX_STAGES = 100


def hashable(thing: Any) -> Hashable:
    """Numbers by value and functions by identity."""
    if isinstance(thing, np.ndarray | jax.Array):
        return thing.shape, np.asarray(thing, float).tobytes()
    if isinstance(thing, list | tuple):
        return tuple(map(hashable, thing))
    if isinstance(thing, Mapping):
        return hashable(list(thing.items()))
    if type(thing) in (Change, Steps, Pulse, Reset):
        return type(thing), hashable(vars(thing))
    try:
        hash(thing)
    except TypeError:
        return id(thing)
    return thing


def as_numbers(name: str, value: Any, groups: Mapping[str, Sequence[str]]) -> np.ndarray:
    """A value as a float64 array. A mapping, or a series with labels, gives values by group."""
    index = getattr(value, "index", None)
    if groups and getattr(index, "inferred_type", None) in ("string", "categorical"):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, Mapping):
        return _by_label(name, value, groups)
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        if value is None or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{name!r} is being traced by JAX. Under jit, vmap or grad, use js.pure and pass it "
            "in `values`"
        ) from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name!r} must be a number or an array of numbers, not {value!r:.60}"
        ) from None


def as_count(name: str, value: Any, low: int, high: float) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not low <= value <= high or value % 1:
        raise InputError(
            f"{name} must be a whole number from {low:,} to {high:,.0f}, not {value!r:.40}"
        )
    return int(value)


def check_bounds(model: "Model", name: str, value: Any) -> None:
    low, high = model._limits[name]
    outside = (value < low) | (value > high)
    if np.any(outside):
        rule = f"be between {low:g} and {high:g}" if high < math.inf else f"be at least {low:g}"
        rule = "not be negative" if (low, high) == (0, math.inf) else rule
        raise InputError(f"{name!r} must {rule}, but is {np.asarray(value)[outside].flat[0]:g}")


def check_value_names(model: "Model", names: Iterable[str]) -> None:
    for name in names:
        if name in model.definitions or name in model.flows:
            raise InputError(
                f"{name!r} is computed by the model, so it cannot be set. "
                f"Set one of: {', '.join(model._defaults)}"
            )
        if name not in model._defaults:
            raise unknown_value(model, "parameter or compartment", name, model._defaults)


def unknown_value(model: "Model", kind: str, name: str, known: Iterable[str]) -> UnknownNameError:
    """As `unknown_name`, but for R0 and N the nearest name, such as R, would only mislead."""
    if name in ("R0", "r0"):
        advice = f"It follows from the parameters, so use those: {', '.join(model.parameters)}"
    elif name == "N" and "S" in model.compartments:
        advice = "The population is the sum of the compartments, so set S"
    else:
        return unknown_name(kind, name, known)
    return UnknownNameError(f"{model.name} has no value {name!r}. {advice}")


def tidy_fields(model: "Model") -> dict[str, Any]:
    """Private copies of the fields, in one form each."""
    mappings = ("flows", "definitions", "new_infections", "stages", "bounds", "meanings")
    for name in ("compartments", "parameters", "groups", *mappings):
        if not isinstance(getattr(model, name), Mapping):
            raise ModelError(f"{name} must be a mapping from names, such as a dict")
    groups = {axis: tuple(map(str, labels)) for axis, labels in model.groups.items()}

    def defaults(given: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {name: _tidy_default(name, value, groups) for name, value in given.items()}

    return {
        **{name: dict(getattr(model, name)) for name in mappings},
        "groups": groups,
        "compartments": defaults(model.compartments),
        "parameters": defaults(model.parameters),
        "infected": (model.infected,) if isinstance(model.infected, str) else (*model.infected,),
        "changes": tuple(model.changes),
        "pulses": tuple(model.pulses),
    }


def check_structure(model: "Model") -> None:
    _check_names(model)
    if model.equations is None and model.new_infections:
        raise ModelError("new_infections goes with equations. Mark a flow with infection=True")
    for name in (*model.infected, *model.stages, *(model.disease_free or ())):
        _check_known("compartment", name, model.compartments)
    for name in model.new_infections:
        _check_known("infected compartment", name, model.infected)
    for name, count in model.stages.items():
        if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_STAGES:
            raise ModelError(f"the stages of {name!r} must be a whole number, 1 to {MAX_STAGES}")
        if model.equations is not None:
            raise ModelError("stages need flows: equations do not say who leaves a compartment")
    for name, pair in model.bounds.items():
        _check_known("parameter or compartment", name, model._defaults)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(f"the bounds of {name!r} must be a pair, (low, high)")
    for name, (low, high) in model._limits.items():
        if not low <= high:
            raise ModelError(f"the bounds of {name!r} are out of order: {low:g} and {high:g}")
        if not callable(model._defaults[name]):
            check_bounds(model, name, model._defaults[name])
    _check_range("period", model.period, positive=True)
    for name, flow in model.flows.items():
        _check_flow(model, name, flow)
    for change in model.changes:
        _check_change(model, change)
    for pulse in model.pulses:
        _check_pulse(model, pulse)


def check_functions(model: "Model") -> None:
    """Trace every function once, which finds unknown names and wrong shapes at no cost."""

    def everything(t: jax.Array) -> Any:
        now = dynamics.Instant(model, t, dynamics.initial_state(model, {}), {})
        timings = [model.period]
        for pulse in model.pulses:
            timings += pulse.at or ()
            timings += (pulse.every, pulse.start, pulse.until) if isinstance(pulse, Pulse) else ()
        return (
            list(now.p),
            [now.y[name] for name in model.definitions],
            (now.slope, now.new_infections),
            [now.after(pulse) for pulse in model.pulses],
            [measure(time, now.p) for time in timings if isinstance(time, str) or callable(time)],
        )

    try:
        with jax.enable_x64(True):
            jax.eval_shape(everything, jax.ShapeDtypeStruct((), jnp.float64))
            _ = model._shapes
    except ModelError:
        raise
    except Error as error:
        raise ModelError(f"in the model {model.name!r}: {error}") from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"the model {model.name!r} must be pure JAX: use jnp.where in place of `if`, and "
            "jax.numpy in place of numpy or math"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"the model {model.name!r} cannot be evaluated: {error}") from error


def _by_label(name: str, value: Mapping, groups: Mapping[str, Sequence[str]]) -> np.ndarray:
    if not groups:
        raise InputError(f"{name!r} is given by label, but the model has no groups")
    given = {str(label): entry for label, entry in value.items()}
    labels = max(groups.values(), key=lambda labels: len(given.keys() & set(labels)))
    for label in given:
        if label not in labels:
            raise InputError(f"unknown group {label!r} in {name!r}. {suggestion(label, labels)}")
    if missing := [label for label in labels if label not in given]:
        raise InputError(f"{name!r} has no value for the group {missing[0]!r}")
    entries = [as_numbers(name, given[label], groups) for label in labels]
    nested = any(isinstance(entry, Mapping) for entry in given.values())
    try:
        stacked = np.stack(np.broadcast_arrays(*entries), axis=-2 if nested else -1)
    except ValueError:
        raise InputError(f"the groups of {name!r} have shapes that do not broadcast") from None
    if nested or len(groups) == 1:
        return stacked
    shape = [len(each) if each is labels else 1 for each in groups.values()]
    spread = stacked.reshape(*stacked.shape[:-1], *shape)
    return np.broadcast_to(spread, (*stacked.shape[:-1], *map(len, groups.values())))


def _tidy_default(name: str, value: Quantity, groups: Mapping[str, Sequence[str]]) -> Quantity:
    if callable(value):
        return value
    numbers = as_numbers(name, value, groups).copy()
    if not np.isfinite(numbers).all():
        raise ModelError(f"the default of {name!r} must be finite")
    numbers.flags.writeable = False
    return numbers if numbers.ndim else float(numbers)


def _check_known(kind: str, name: object, known: Iterable[str], where: str = "") -> None:
    if not isinstance(name, str) or name not in known:
        raise ModelError(f"unknown {kind} {name!r}{where}. {suggestion(name, known)}")


def _check_names(model: "Model") -> None:
    if not model.compartments:
        raise ModelError("a model needs at least one compartment")
    kinds: dict[str, str] = {}
    for kind in ("compartments", "parameters", "definitions", "flows"):
        for name in getattr(model, kind):
            if not isinstance(name, str) or not name or "." in name:
                raise ModelError(f"{name!r} cannot be a name: use text without a dot")
            if name in kinds:
                raise ModelError(f"{name!r} is among both the {kinds[name]} and the {kind}")
            kinds[name] = kind
    for what, names in {"infected": model.infected, **model.groups}.items():
        if len(set(names)) != len(names):
            raise ModelError(f"{what!r} holds the same name twice")
    if not all(model.groups.values()):
        raise ModelError("each axis of groups needs at least one label")


def _check_flow(model: "Model", name: str, flow: Flow) -> None:
    if not isinstance(flow, Flow) or not callable(flow.rate):
        raise ModelError(f"the flow {name!r} must be js.Flow(source, target, lambda t, y, p: ...)")
    ends = [end for end in (flow.source, flow.target) if end is not None]
    for end in ends:
        _check_known("compartment", end, model.compartments, f" in the flow {name!r}")
    if flow.infection and flow.target not in model.infected:
        raise ModelError(f"the flow {name!r} is an infection, so it must end in an infected state")


def _check_range(
    what: str, quantity: Quantity, low: float = 0, high: float = math.inf, positive: bool = False
) -> None:
    if quantity is None or isinstance(quantity, str) or callable(quantity):
        return
    numbers = as_numbers(what, quantity, {})
    if not np.all(np.isfinite(numbers) & (numbers >= low) & (numbers <= high)):
        raise ModelError(f"{what} must be finite and between {low:g} and {high:g}: {quantity}")
    if positive and np.any(numbers == 0):
        raise ModelError(f"{what} must be above 0")


def _check_times(*times: Quantity) -> None:
    for time in times:
        if not (isinstance(time, float) and time == math.inf):  # Infinity means never.
            _check_range("a time", time, -math.inf)


def _check_window(begin: Quantity, end: Quantity) -> None:
    _check_times(begin, end)
    if isinstance(begin, int | float) and isinstance(end, int | float) and end < begin:
        raise ModelError(f"until ({end:g}) comes before the beginning ({begin:g})")


def _check_change(model: "Model", change: Change) -> None:
    _check_known("parameter", change.name, [*model.parameters, *model.definitions], " in a change")
    if isinstance(change, Course):
        return
    if (change.factor is None) == (change.value is None):
        raise ModelError(f"the change of {change.name!r} needs either a factor or a value")
    if change.at is None:
        raise ModelError(f"the change of {change.name!r} needs a time, `at`")
    _check_window(change.at, change.until)
    low, high = model._limits.get(change.name, (-math.inf, math.inf))
    _check_range(f"the new value of {change.name!r}", change.value, low, high)
    _check_range(f"the factor of {change.name!r}", change.factor, 0 if low >= 0 else -math.inf)


def _check_pulse(model: "Model", pulse: Pulse | Reset) -> None:
    _check_times(*pulse.at or ())
    ends = pulse.levels if isinstance(pulse, Reset) else {pulse.source, pulse.target} - {None}
    for end in ends:
        _check_known("compartment", end, model.compartments, " in a pulse")
    if isinstance(pulse, Reset):
        return
    if pulse.source == pulse.target:
        raise ModelError("a pulse needs a source and a target that differ")
    if (pulse.fraction is None) == (pulse.amount is None):
        raise ModelError("a pulse needs either a fraction or an amount")
    if pulse.source is None and pulse.amount is None:
        raise ModelError("a pulse from outside needs an amount, not a fraction")
    if (pulse.at is None) == (pulse.every is None):
        raise ModelError("a pulse needs either `at` or `every`")
    if pulse.at is not None and (pulse.start is not None or pulse.until is not None):
        raise ModelError("a pulse's `start` and `until` go with `every`, not with `at`")
    _check_range("a pulse's fraction", pulse.fraction, 0, 1)
    _check_range("a pulse's amount", pulse.amount)
    _check_range("a pulse's `every`", pulse.every, positive=True)
    _check_window(pulse.start, pulse.until)
