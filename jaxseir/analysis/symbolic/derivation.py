"""`js.formulas`: find each formula in turn, and check it against the engine."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import sympy as sp

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.reproduction.carriers import carriers_note, with_carriers
from jaxseir.analysis.reproduction.resting import TROUBLES
from jaxseir.analysis.structure import is_periodic, time_notes
from jaxseir.analysis.symbolic import checks, reproduction
from jaxseir.analysis.symbolic import endemic as equilibria
from jaxseir.analysis.symbolic.disease_free import counters, disease_free
from jaxseir.analysis.symbolic.factoring import Tidier, collected
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.limits import NoFormula, OutOfTime
from jaxseir.analysis.symbolic.options import MAX_INFECTED, MAX_SOLVED, MAX_STATES, TIME_LIMIT
from jaxseir.analysis.symbolic.printing import THRESHOLD, text
from jaxseir.analysis.symbolic.result import EndemicState, Formulas, as_plain
from jaxseir.analysis.symbolic.scalars import Expr, substituted
from jaxseir.analysis.symbolic.setting import USABLE, Assume, Point, Setting
from jaxseir.analysis.symbolic.translation import (
    DELAYED,
    Translation,
    memory_needed,
    translate,
)
from jaxseir.core.calendar import Moment
from jaxseir.core.errors import Code, InputError
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.held import repeating
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections
from jaxseir.model.parts import Values
from jaxseir.model.spec import has_triggers, layout_of
from jaxseir.runtime.batches import as_batch

_THRESHOLD_PARTS = ("disease_free", "matrices", "r0", "elasticities")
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
        small = layout_of(model).size() <= MAX_STATES and not self.memory
        self.model = with_carriers(model, self.batch, at) if small else model
        self.notes = carriers_note(model, self.model)
        self.result, self.missing = Formulas(model.name, {}), {}
        self.names: Point = {}
        self.strains: list[list[Expr]] = []

    def _translated(self, at: float | None, named: bool = False) -> Translation:
        memory = DELAYED if named and self.memory else self.memory
        options = {"named": named, "memory": memory, "seconds": self.seconds}
        try:
            return translate(self.model, self.values, at=at, **options)
        except NoFormula as error:
            if at is not None or error.code == Code.TOO_LARGE:
                raise
            return translate(self.model, self.values, at=self.at, **options)

    def _setting(self, written: Translation, assumed: Point) -> Setting:
        return Setting(self.model, written, self.batch, self.at, self.memory, assumed, self.seconds)

    def _reason(self, error: Exception) -> str:
        if isinstance(error, OutOfTime):
            return f"SymPy found none within the time limit of {self.seconds:g} s"
        return str(error)

    def _keep(self, **found: object) -> None:
        self.result = replace(self.result, **as_plain(found))

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        try:
            yield
        except NoFormula as error:
            self.missing[name] = self._reason(error)

    def equations(self) -> None:
        """Without them there is nothing to show, so here a failure is an error."""
        try:
            setting = self._setting(self._translated(None), {})
            named = self._translated(None, named=True)
            moving = [*named.field, *named.definitions]
            field = setting.timed(lambda: {x: collected(v, moving) for x, v in named.field.items()})
            any_time = sp.Tuple(*setting.written.field.values()).has(TIME)
            checks.check_equations(setting, field, named.definitions, any_time)
        except NoFormula as error:
            message = f"{self.model.name} has no formulas: {self._reason(error)}"
            raise InputError(message, code=error.code, field="model") from None
        if dependence(self.model).timed and not any_time:
            self.notes.append(f"The equations are those at t = {self.at:g}.")
        self._keep(
            derivatives=field,
            definitions=named.definitions,
            values={x: float(value) for x, value in named.values.items()},
            infected=tuple(x.name for x in named.infected),
        )

    def threshold(self) -> None:
        model = self.model
        seasonal = model.period is not None and not model.changes
        written = self._translated(None if seasonal else self.at)
        # As papers do, we leave out initial values that are 0.
        assumed: Point = {
            x: v for x, v in written.values.items() if v == 0 and x.name.endswith("(0)")
        }
        for test in sp.Tuple(*written.field.values()).atoms(sp.Eq, sp.Ne):
            if test.free_symbols <= written.values.keys():  # A value that chooses among forms.
                assumed |= {x: written.values[x] for x in test.free_symbols}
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
        if status not in USABLE:
            raise NoFormula(TROUBLES[status].partition(", and R0")[0].partition(". R0")[0])
        levels = setting.timed(lambda: disease_free(setting))
        self._keep(disease_free=levels)

        F, V = setting.timed(lambda: reproduction.matrices(setting, levels))
        checks.check_matrices(setting, F, V)
        self._keep(F=F, V=V)
        if status:
            self.notes.append(f"{TROUBLES[status][0].upper()}{TROUBLES[status][1:]}.")
        self.strains = reproduction.strains(F, V, setting.infected)

        generation = setting.timed(lambda: _generation(setting, F, V))
        checks.check_r0(setting, generation.K)
        entries = tuple(setting.infected[k].name for k in generation.entries)
        self._keep(K=generation.K, entries=entries)

        parts = setting.timed(generation.thresholds)
        checks.check_r0(setting, sp.diag(*parts))
        numbered = enumerate(parts, len(parts) > 1)
        self.names = {sp.Symbol(f"{THRESHOLD}{k}", positive=True): part for k, part in numbered}
        self._keep(reproduction_numbers=self.names, r0_value=float(rest.r0[0]))

        if parts == [0]:
            raise NoFormula("R0 is 0")
        used, point = sp.Tuple(*parts).free_symbols, setting.points[0]
        varied = [x for x in setting.values if x in used or not x.name.endswith("(0)")]
        found = setting.timed(lambda: [reproduction.elasticities(x, varied, point) for x in parts])
        if varied:
            checks.check_elasticities(setting, parts, found)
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
        solution = setting.timed(lambda: equilibria.solve(setting, absent, self.names))
        checks.check_endemic(setting, solution, self.names)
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
        closed = sp.Tuple(*(self.result.disease_free or {}).values()).free_symbols
        if any(str(x).endswith("(0)") for x in closed):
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
        F, V = (x.applyfunc(lambda x: tidy(reproduction.averaged(x))) for x in (F, V))
    return reproduction.Generation(F, V, setting.points[0])
