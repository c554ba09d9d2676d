"""`js.sensitivity`."""

from jaxseir.core.calendar import Moment, Times
from jaxseir.core.errors import in_field
from jaxseir.core.options import MODE, SOLVER, SolveOptions, SolverLike
from jaxseir.core.progress import Progress
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.local_sensitivity.options import DEFAULT_RTOL
from jaxseir.studies.local_sensitivity.result import Sensitivity, answer
from jaxseir.studies.local_sensitivity.study import as_study


def sensitivity(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: Times | None = None,
    outputs: Texts = None,
    measures: Texts = None,
    by: Texts = None,
    mode: str = MODE.default,
    at: Moment | None = None,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverLike = SOLVER.default,
    max_steps: int | None = None,
    progress: Progress = False,
) -> Sensitivity:
    """Derivatives and elasticities of outputs over time, of measures, of R0 and of endemic levels.

    With neither `outputs` nor `measures` it takes every compartment, or R0 if there are no `times`.
    What was left out is worked out when the result is first asked for it. A formula passes
    changes on: with `S = "N - 1"`, the derivative by `N` moves `S` too. An endemic level is that of
    the equilibrium which the initial values lead to, by the implicit function theorem.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: Parameters and initial values. Leading axes make a batch, and broadcast.
        times: The output times. R0 and endemic levels need none.
        outputs: Compartments, definitions, flows (their incidence) or `"Rt"`, over time.
        measures: `"R0"`, `"endemic(I)"`, `"peak(I)"`, `"peak_time(I)"`, `"final(R)"` or
            `"total(onset)"`.
        by: What to differentiate by. By default every parameter, every initial value, and the
            plain numbers in changes and pulses, named `change1_at`, `pulse1_fraction` and so on.
        mode: `"forward"`, `"reverse"`, or `"auto"` for reverse where there are over 64 inputs, and
            they outnumber results 4 to 1.
        at: For R0 and endemic levels, the time whose rates are held, by default 0.
        start, rtol, atol, solver, max_steps, progress: As in `simulate`, but `rtol` is 1e-9.
    """
    model = load_model(model)
    rtol = DEFAULT_RTOL if rtol is None else rtol
    options = SolveOptions.checked(rtol, atol, solver, max_steps, mode=mode)
    study, names = as_study(model, values, by, options, times, start, at, progress), []
    for field, texts in (("outputs", outputs), ("measures", measures)):
        with in_field(field):
            names += map(study.spelled, as_texts(field, texts))
    return answer(study, names or (["R0"] if times is None else list(model.compartments)))
