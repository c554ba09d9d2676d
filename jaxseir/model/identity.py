"""What a model computes, as the key of its programs. The same trace checks its functions."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.core.errors import Error, ModelError
from jaxseir.model import dynamics
from jaxseir.model.jaxprs import digest
from jaxseir.model.parts import Part, Pulse, Reset, State, Values, value_of
from jaxseir.model.snapshots import Snapshot, snapshot
from jaxseir.model.spec import ModelSpec, has_triggers, layout_of
from jaxseir.model.transforms import template


class _Traced(NamedTuple):
    """`functions` is what the model's functions could read when `fingerprint` was taken."""

    fingerprint: Hashable | None
    functions: Snapshot
    lasting: str = ""
    timed: bool = True
    delayed: tuple[str, ...] = ()


def fingerprint(model: ModelSpec) -> Hashable | None:
    """Equal for models whose jaxprs and constants agree, whatever their defaults and event numbers.

    It follows a function that reads a global or an array which has since been changed. It is None
    for a model that is made under a trace.
    """
    generic = template(model)
    last: _Traced | None = vars(generic).get("_traced")
    if last is None or (last.functions.mutable and _has_changed(generic, last.functions)):
        last = vars(generic)["_traced"] = _trace(generic)
    return last.fingerprint


def lasting_fingerprint(model: ModelSpec) -> str:
    """The part of `fingerprint` that is the same in every process, for one version of JAX."""
    fingerprint(model)
    return vars(template(model))["_traced"].lasting


def is_autonomous(model: ModelSpec) -> bool:
    """Whether nothing in the model reads the time, so that a run is the same whenever it starts."""
    fingerprint(model)
    return not vars(template(model))["_traced"].timed


def delayed(model: ModelSpec) -> tuple[str, ...]:
    """The compartments and definitions that the model reads in the past."""
    fingerprint(model)
    return vars(template(model))["_traced"].delayed


def cache_key(model: ModelSpec) -> Hashable | None:
    """A trace may read a model's defaults, so they are in its key. A `template` has none."""
    key, generic = fingerprint(model), template(model)
    if key is None or generic is model:
        return key
    defaults = [default for default in layout_of(model).defaults.values() if not callable(default)]
    numbers = snapshot((defaults, model.changes, model.pulses)).key
    return numbers and (key, numbers)


def check_functions(model: ModelSpec) -> None:
    """Trace every function once, which finds unknown names and wrong shapes at no cost."""
    try:
        fingerprint(model)
    except ModelError:
        raise
    except Error as error:
        message = f"in the model {model.name!r}: {error}"
        raise ModelError(message, code=error.code, culprit=error.culprit) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"the model {model.name!r} must be pure JAX: use jnp.where in place of `if`, and "
            "jax.numpy in place of numpy or math"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"the model {model.name!r} cannot be evaluated: {error}") from error


def _has_changed(model: ModelSpec, last: Snapshot) -> bool:
    return last.key is None or last != _functions(model)


def _functions(model: ModelSpec) -> Snapshot:
    formulas = [default for default in layout_of(model).defaults.values() if callable(default)]
    rates = (
        [(flow.rate, flow.split) for flow in model.flows.values()],
        model.definitions,
        model.new_infections,
    )
    events = model.changes, model.pulses, model.period, model.history
    stated = [each for each in (model.disease_free or {}).values() if callable(each)]
    return snapshot((formulas, rates, model.equations, events, stated))


def _trace(model: ModelSpec) -> _Traced:
    layout, rules = layout_of(model), (*model.changes, *model.pulses)
    lags: list[tuple[str, jax.Array]] = []

    def everything(t: jax.Array, state: State, values: Values) -> object:
        def past(name: str, lag: jax.Array) -> jax.Array:
            lags.append((name, lag))
            # A stand-in that tells the past from the present, and one lag from another.
            return rested.output(name) * lag

        rested = dynamics.Instant(model, t, state, values, dynamics.AT_REST)
        triggered = {k: each.when for k, each in enumerate(model.changes) if each.when}
        memory = dynamics.Memory({k: rested.holds(when) for k, when in triggered.items()}, past)
        now, p = dynamics.Instant(model, t, state, values, memory), layout.parameters(values)
        quantities = [model.period, *(model.disease_free or {}).values()]
        for change in model.changes:
            quantities += change.at, change.until, change.factor, change.value
        for pulse in model.pulses:
            quantities += pulse.at or ()
            quantities += (
                (pulse.every, pulse.start, pulse.until) if isinstance(pulse, Pulse) else ()
            )
        quantities += [q for rule in rules for q in (rule.lasts, rule.after) if q is not None]
        conditions = [each for rule in rules for each in (rule.when, rule.release) if each]
        return (
            [now.holds(condition) for condition in conditions],
            dynamics.history(model, t, values) if model.history else None,
            (
                dynamics.initial_state(model, values),
                [layout.flat(k, now.p[k]) for k in model.parameters],
            ),
            [now.y[name] for name in model.definitions],
            ([move.rate for move in now.moves], now.derivative, now.new_infections),
            [_after(now, place) for place in range(len(model.pulses))],
            [k.wait(t, now.y, now.p) for k in model.pulses if isinstance(k, Reset) and k.wait],
            [None if each is None else value_of(each, p) for each in quantities],
        )

    with jax.enable_x64(True):
        values = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in layout.shapes.items()}
        state = {name: values[name] for name in layout.states}
        time = jax.ShapeDtypeStruct((), np.float64)
        jaxpr, shapes = jax.make_jaxpr(everything, return_shape=True)(time, state, values)
    numbers, functions = digest(jaxpr), _functions(model)
    names = tuple(dict.fromkeys(name for name, _ in lags))
    if numbers is None:
        return _Traced(None, functions, delayed=names)
    # A user's rule for a derivative is not in the jaxpr.
    custom = (functions.key or object()) if numbers.custom_rules and functions.mutable else None
    time = jaxpr.jaxpr.invars[0]
    read = [*jaxpr.jaxpr.outvars, *(atom for each in jaxpr.eqns for atom in each.invars)]
    timed = bool(model.pulses or names) or has_triggers(model) or any(atom is time for atom in read)
    outline = f"{jax.tree.structure(shapes)}{_outline(model)}{names}"
    lasting = numbers.hash.hex() + outline
    return _Traced((numbers, custom, outline), functions, lasting, timed, names)


def _after(now: dynamics.Instant, place: int) -> State:
    pulse = now.model.pulses[place]
    try:
        return now.after(pulse, where=pulse.when and now.holds(pulse.when))
    except ModelError as error:
        error.culprit = error.culprit or ("pulses", place)
        raise


def _outline(model: ModelSpec) -> str:
    """All that a solve or an analysis reads of a model but its functions."""
    layout = layout_of(model)
    values = [(name, callable(d), layout.bounds[name]) for name, d in layout.defaults.items()]
    flows = [(k, f.source, f.target, f.infection, f.any_stage) for k, f in model.flows.items()]
    ends = [end for k in (*model.flows.values(), *model.pulses) for end in vars(k).values()]
    axes = layout.axes, [end.labels for end in ends if isinstance(end, Part)], model.groups
    events = [
        (
            type(event),
            [
                (k, type(v), v if isinstance(v, str | bool) else None)
                for k, v in vars(event).items()
            ],
        )
        for event in (*model.changes, *model.pulses)
    ]
    infections = model.infected, [*model.new_infections], [*(model.disease_free or ())]
    rest = [*model.definitions], model.equations is None, model.disease_free is None
    return repr(
        (values, layout.stages, flows, events, infections, rest, axes if layout.named else ())
    )
