"""`js.sensitivity`."""

from typing import Any

from jaxseir.core.progress import Progress
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import resolved
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.local_sensitivity.result import Sensitivity
from jaxseir.studies.local_sensitivity.study import as_study, precise_solving


def sensitivity(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: Any = None,
    outputs: Texts = None,
    measures: Texts = None,
    by: Texts = None,
    mode: str = "auto",
    at: float | None = None,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    progress: Progress = False,
) -> Sensitivity:
    """Derivatives and elasticities of outputs over time, of measures, of R0 and of endemic levels.

    With neither `outputs` nor `measures` it takes every compartment, or R0 if there are no `times`.
    What was left out is worked out when the result is first asked for it.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: Parameters and initial values. Leading axes make a batch, and broadcast.
        times: The output times. R0 and endemic levels need none.
        outputs: Compartments, definitions, flows (their incidence) or `"Rt"`, over time.
        measures: `"R0"`, `"endemic(I)"`, `"peak(I)"`, `"peak_time(I)"`, `"final(R)"` or
            `"total(onset)"`.
        by: What to differentiate by. By default every parameter, every initial value, and the
            plain numbers in changes and pulses, named `change1_at`, `pulse1_fraction` and so on.
        mode: `"forward"`, `"reverse"`, or `"auto"` for reverse where inputs far outnumber results.
        at: For R0 and endemic levels, the time whose rates are held, by default 0.
        start, rtol, atol, solver, max_steps, progress: As in `simulate`, but `rtol` is 1e-9.
    """
    model = load_model(model)
    solving = precise_solving(times, start, rtol, atol, solver, max_steps)
    study = as_study(model, values, by, solving, at=at, mode=mode, progress=progress)
    asked = [*as_texts("outputs", outputs), *as_texts("measures", measures)]
    answers = study.answer(asked or (["R0"] if times is None else list(model.compartments)))
    point = resolved(study.model, study.batch, study.by)
    return Sensitivity(
        name=model.name,
        times=study.times,
        values={name: study.batch.unflatten(array)[()] for name, array in point.items()},
        outputs=answers.outputs,
        derivatives=answers.derivatives,
        status=answers.status,
        mode=answers.mode,
        groups={axis: tuple(labels) for axis, labels in model.groups.items()},
        over_time=answers.over_time,
        initial=tuple(name for name in study.by if name in layout_of(model).states),
        _study=study,
    )
