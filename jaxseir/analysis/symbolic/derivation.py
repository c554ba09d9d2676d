"""`js.formulas`: find each formula in turn, and check it against the engine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy as sp
from sympy.polys.polyerrors import BasePolynomialError

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.reproduction.carriers import carriers_note, with_carriers
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.resting import TROUBLES
from jaxseir.analysis.structure import is_periodic, time_notes
from jaxseir.analysis.symbolic import endemic as equilibria
from jaxseir.analysis.symbolic import reproduction
from jaxseir.analysis.symbolic.disease_free import counters, disease_free
from jaxseir.analysis.symbolic.factoring import Tidier, collected
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.limits import NoFormula, OutOfTime, within
from jaxseir.analysis.symbolic.options import MAX_INFECTED, MAX_SOLVED, TIME_LIMIT
from jaxseir.analysis.symbolic.printing import THRESHOLD, text
from jaxseir.analysis.symbolic.result import EndemicState, Formulas, as_plain
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, expanded, substituted
from jaxseir.analysis.symbolic.setting import Assume, Point, Setting, confirm, numbers
from jaxseir.analysis.symbolic.translation import (
    DELAYED,
    Translation,
    memory_needed,
    translate,
)
from jaxseir.core.calendar import Moment
from jaxseir.core.errors import InputError
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.held import repeating
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections
from jaxseir.model.parts import Values
from jaxseir.model.spec import has_triggers
from jaxseir.runtime.batches import as_batch

T = TypeVar("T")

_THRESHOLD_PARTS = ("disease_free", "matrices", "r0", "elasticities")
_USABLE = (Rest.SETTLED, Rest.IMPORTED, Rest.IMPROPER)
_STEP = 1e-4
_MAX_STRAINS = 3


def formulas(
    model: ModelLike,
    values: Values | None = None,
    *,
    at: Moment | None = None,
    endemic: bool = True,
    time_limit: float = TIME_LIMIT.default,
    progress: Progress = False,
) -> Formulas:
    """A model's equations, disease-free state, F, V, R0, elasticities and endemic state, in SymPy.

    The equations are translated from the model's jaxpr. Every formula is then compared with the
    numerical engine at the model's values and at random ones. What has no closed form, or fails
    that check, is None, with the reason in `.missing`.

    The equations are for up to 60 states, R0 for up to 24 infected states, and the endemic state
    for up to 12 states. Each group and stage counts as one.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: Formulas hold for all values, so these matter only where the model branches on
            one, or where a rate of 0 or an exponent changes its form. `.notes` then says so.
        at: The time whose rates are used for R0 and the equilibria, by default 0.
        endemic: False leaves out the endemic state, which takes longest.
        time_limit: The seconds of processor time that SymPy may use on each part.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model = load_model(model)
    work = _Derivation(model, values, as_time(at, model.start_date), TIME_LIMIT.check(time_limit))
    with tracking(progress, "formulas", 3) as done:
        work.equations()
        done(1)
        work.threshold()
        done(1)
        if endemic:
            with work.part("endemic"):
                work.endemic()
        done(1)
    return work.finished()


class _Derivation:
    def __init__(self, model: Model, values: Values | None, at: float, seconds: float) -> None:
        self.values, self.at, self.seconds = values, at, seconds
        self.batch, self.memory = as_batch(model, values), memory_needed(model)
        try:
            self.timed = self._translated(model, None)
        except NoFormula as error:
            raise InputError(self._reason(error), code=error.code, field="model") from None
        self.model = model if self.memory else with_carriers(model, self.batch, at)
        self.notes = carriers_note(model, self.model)
        self.result, self.missing = Formulas(model.name, {}), {}
        self.names: Point = {}
        self.strains: list[list[Expr]] = []

    def _translated(self, model: Model, at: float | None, named: bool = False) -> Translation:
        memory = DELAYED if named and self.memory else self.memory
        options = {"named": named, "memory": memory, "seconds": self.seconds}
        try:
            return translate(model, self.values, at=at, **options)
        except NoFormula as error:
            if at is not None or isinstance(error, OutOfTime):
                raise
            return translate(model, self.values, at=self.at, **options)

    def _setting(self, written: Translation, assumed: Point) -> Setting:
        return Setting(self.model, written, self.batch, self.at, self.memory, assumed)

    def _reason(self, error: Exception) -> str:
        if isinstance(error, OutOfTime):
            return f"SymPy found none within the time limit of {self.seconds:g} s"
        return str(error)

    def _timed(self, work: Callable[[], T]) -> T:
        try:
            return within(self.seconds, work)
        except (BasePolynomialError, NotImplementedError, RecursionError) as error:
            raise NoFormula(f"SymPy gave up ({type(error).__name__})") from error

    def _keep(self, **found: object) -> None:
        self.result = replace(self.result, **as_plain(found))

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        try:
            yield
        except NoFormula as error:
            self.missing[name] = self._reason(error)

    def equations(self) -> None:
        setting = self._setting(self.timed, {})
        named = self._translated(self.model, None, named=True)
        if dependence(self.model).timed and not sp.Tuple(*self.timed.field.values()).has(TIME):
            points = setting.points
            self.notes.append(f"The equations are those at t = {self.at:g}.")
        else:
            points = setting.at_random_times(setting.points)
        scale = np.abs(numbers(self.timed.initial.values(), points[:1])).max() or 1.0
        states = scale * 10 ** setting.random.uniform(-3, 0, (len(points), len(setting.states)))
        engine = setting.local(points, states)[0]
        valid = np.isfinite(engine).all(1)
        moving = [*named.field, *named.definitions]

        def checked() -> Point:
            shown = {x: collected(rate, moving) for x, rate in named.field.items()}
            full = {x: _undelayed(expanded(v, named.definitions)) for x, v in shown.items()}
            found = [
                equilibria.imbalance(full, point | _by_state(setting, state))
                for point, state in zip(points, states, strict=True)
            ]
            ours, sizes = np.array(found).transpose(1, 0, 2)[:, valid]
            confirm(ours, engine[valid], 1e-9 * sizes.real)
            return shown

        try:
            shown = self._timed(checked)
        except NoFormula as error:
            message = f"{self.model.name} has no equations to show: {self._reason(error)}"
            raise InputError(message, code=error.code, field="model") from None
        values = {x.name: float(value) for x, value in named.values.items()}
        infected = tuple(x.name for x in named.infected)
        self._keep(derivatives=shown, definitions=named.definitions, infected=infected)
        self.result = replace(self.result, values=values)

    def threshold(self) -> None:
        model = self.model
        seasonal = model.period is not None and not model.changes
        written = self._translated(model, None if seasonal else self.at)
        # As papers do, we leave out initial values that are 0.
        assumed = {x: v for x, v in written.values.items() if v == 0 and x.name.endswith("(0)")}
        while True:
            self.setting = self._setting(written, assumed)
            try:
                return self._threshold(self.setting)
            except Assume as more:
                assumed = {x: v.xreplace(more.replaced) for x, v in assumed.items()} | more.replaced
            except (NoFormula, InputError) as error:
                found = self.result._blocks()
                failed = [part for part in _THRESHOLD_PARTS if part not in found]
                self.missing |= dict.fromkeys(failed, self._reason(error))
                return None

    def _threshold(self, setting: Setting) -> None:
        self._keep(disease_free=None, F=None, V=None)
        check_infections(self.model)
        if repeating(self.model) or (is_periodic(self.model) and self.model.changes):
            raise NoFormula(
                "the model has a disease-free cycle, and no state of rest. js.r0 gives the "
                "periodic threshold"
            )
        if len(setting.infected) > MAX_INFECTED:
            count = len(setting.infected)
            raise NoFormula(f"there are {count} infected states, and the limit is {MAX_INFECTED}")
        rest, status = setting.rest, int(setting.rest.status[0])
        if status not in _USABLE:
            raise NoFormula(TROUBLES[status].partition(", and R0")[0].partition(". R0")[0])
        draws = [k for k, each in enumerate(rest.status) if each in _USABLE]
        levels = self._timed(lambda: disease_free(setting, draws))
        self._keep(disease_free=levels)

        F, V = self._timed(lambda: reproduction.matrices(setting, levels))
        draws = [k for k in draws if setting.holds(setting.points[k])]
        points = [setting.points[k] for k in draws]
        moments = setting.at_random_times(points) if F.has(TIME) or V.has(TIME) else points
        engine = np.stack(setting.local(moments, rest.state[draws])[1:], 1)
        confirm(
            numbers([*F, *V], moments),
            engine,
            setting.rounding * np.abs(engine).max((1, 2), keepdims=True),
        )
        self._keep(F=F, V=V)
        if status:
            self.notes.append(f"{TROUBLES[status][0].upper()}{TROUBLES[status][1:]}.")
        self.strains = reproduction.strains(F, V, setting.infected)

        generation, rtol = self._timed(lambda: _generation(setting, F, V)), 100 * setting.rounding
        K = numbers(generation.K, points).reshape(len(points), *generation.K.shape)
        radii = np.abs(np.linalg.eigvals(np.nan_to_num(K)))
        confirm(radii.max(1, initial=0), rest.r0[draws], 1e-12, rtol)
        self._keep(
            K=generation.K, entries=tuple(setting.infected[k].name for k in generation.entries)
        )

        parts = self._timed(generation.thresholds)
        confirm(numbers(parts, points).real.max(1), rest.r0[draws], 1e-12, rtol)
        numbered = enumerate(parts, len(parts) > 1)
        self.names = {sp.Symbol(f"{THRESHOLD}{k}", positive=True): part for k, part in numbered}
        self._keep(reproduction_numbers=self.names)
        self.result = replace(self.result, r0_value=float(rest.r0[0]))
        self._elasticities(setting, parts, points, rtol)

    def _elasticities(
        self, setting: Setting, parts: list[Expr], points: list[Point], rtol: float
    ) -> None:
        if parts == [0]:
            raise NoFormula("R0 is 0")
        used = sp.Tuple(*parts).free_symbols
        varied = [x for x in setting.values if x in used or not x.name.endswith("(0)")]
        found = self._timed(
            lambda: [reproduction.elasticities(x, varied, points[0]) for x in parts]
        )
        # Central differences of the engine's R0, away from ties, bounds and branches.
        ours, engine = [], []
        for point in points[1:5]:
            largest = np.argmax(numbers(parts, [point])[0].real)
            moved = [point | {x: point[x] * (1 + h)} for x in varied for h in (-_STEP, _STEP)]
            moved = [x | {k: v.xreplace(x) for k, v in setting.assumed.items()} for x in moved]
            low, high = setting.rest_at(moved).r0.reshape(-1, 2).T
            slopes = (high - low) / (high + low) / _STEP
            formula = self._timed(lambda p=point, k=largest: numbers(found[k].values(), [p])[0])
            ours += [*formula[np.isfinite(slopes)]]
            engine += [*slopes[np.isfinite(slopes)]]
        confirm(np.array(ours), np.array(engine), rtol / _STEP / 100, 1e-4)
        self._keep(sensitivities=dict(zip(self.names, found, strict=True)))

    def endemic(self) -> None:
        setting, model = self.setting, self.model
        if is_periodic(model):
            raise NoFormula("the model is periodic, so it has cycles and no equilibria")
        if not model.infected:
            raise NoFormula("the model does not say which compartments are `infected`")
        if (count := len(setting.states) - len(counters(setting))) > MAX_SOLVED:
            raise NoFormula(f"there are {count} states to solve for, and the limit is {MAX_SOLVED}")
        alone = []
        for present in self.strains if len(self.strains) <= _MAX_STRAINS else []:
            absent = [x for x in setting.infected if x not in present]
            with self.part(f"endemic without {', '.join(x.name for x in absent)}"):
                alone.append(self._endemic(absent))
        self.result = replace(self.result, boundary_states=tuple(alone))
        self.result = replace(self.result, endemic_state=self._endemic([]))

    def _endemic(self, absent: list[Expr]) -> EndemicState:
        setting = self.setting
        rates = {x: v for x, v in setting.written.field.items() if x not in counters(setting)}

        def found() -> tuple[equilibria.Solution, list[Point]]:
            solution, states = equilibria.solve(setting, absent, self.names), []
            for point in filter(setting.holds, setting.points[1:]):
                point = point | {k: v.xreplace(point) for k, v in self.names.items()}
                states += [point | state for state in equilibria.states_at(solution, point)]
            return solution, states

        solution, states = self._timed(found)
        levels = np.array(
            [[evaluate(x.get(k, sp.S.One), {}) for k in setting.states] for x in states]
        )
        balances = self._timed(lambda: [equilibria.imbalance(rates, x) for x in states])
        ours, sizes = np.reshape(balances, (-1, 2, len(rates))).transpose(1, 0, 2)
        confirm(ours, np.zeros(ours.shape), 1e-8 * sizes.real)
        # The engine can speak only for those that are real and not negative.
        if (feasible := np.all((levels.imag == 0) & (levels.real >= 0), 1)).any():
            points = [x for x, flag in zip(states, feasible, strict=True) if flag]
            engine = setting.local(points * 3, np.tile(levels[feasible].real, (3, 1)))[0]
            engine = engine[:, [x in rates for x in setting.states]]
            confirm(0 * engine, engine, 1e-8 * np.tile(sizes[feasible].real, (3, 1)))
        for state, level in solution.levels.items():
            for base in equilibria.divisors(level, setting.values):
                if substituted(base, setting.values) == 0:
                    self.notes.append(
                        f"The endemic {state} divides by {text(base)}, which is 0 at these values. "
                        "Take its limit."
                    )
        return EndemicState(
            as_plain(solution.levels),
            solution.unknown and solution.unknown.name,
            as_plain(solution.equation),
            tuple(x.name for x in absent),
        )

    def finished(self) -> Formulas:
        setting, model, notes = self.setting, self.model, self.notes
        states = [x.name for x in setting.states]
        shaping = sp.Tuple(*setting.written.field.values())
        if self.result.disease_free and any(setting.written.field[x] != 0 for x in setting.states):
            closed = sp.Tuple(*self.result.disease_free.values()).free_symbols
            if any(x.name.endswith("(0)") for x in closed):
                notes.append("Initial values that are 0 are left out.")
        held = [f"{x} = {text(v, states)}" for x, v in setting.assumed.items() if shaping.has(x)]
        held += sorted(text(x, states) for x in setting.conditions if not x.has(*setting.states))
        if held and len(self.result._blocks()) > 1:
            notes.append(f"Apart from the equations, the formulas are for {' and '.join(held)}.")
        if model.pulses:
            notes.append("The equations hold between pulses.")
        if self.memory and has_triggers(model):
            notes.append("Triggers are taken to be off.")
        if sp.Tuple(*self.result.equations.values()).atoms(sp.core.function.AppliedUndef):
            notes.append("Beyond the equations, a delayed level is taken to be the present one.")
        notes += [] if is_periodic(model) else time_notes(model, self.at)
        return replace(self.result, missing=self.missing, notes=tuple(notes))


def _generation(setting: Setting, F: Expr, V: Expr) -> reproduction.Generation:
    if F.has(TIME) or V.has(TIME):
        if F.rows > 1:
            raise NoFormula(
                "with seasons and several infected states, R0 is a Floquet threshold, which js.r0 "
                "gives. The averages of F and V do not give it"
            )
        tidy = Tidier(setting.points[0])
        F, V = (x.applyfunc(lambda x: tidy(reproduction.averaged(setting, x))) for x in (F, V))
    return reproduction.Generation(F, V, setting.points[0])


def _by_state(setting: Setting, levels: np.ndarray) -> Point:
    return dict(zip(setting.states, (sp.Float(x, 30) for x in levels), strict=True))


def _undelayed(expr: Expr) -> Expr:
    past = expr.atoms(sp.core.function.AppliedUndef)
    return expr.xreplace({x: sp.Symbol(x.name, **x.func._kwargs) for x in past})
