"""Do derivatives through triggers, sliding and delays agree with central differences?

Each model is differentiated forward and in reverse. `JAXSEIR_BACKEND` chooses the back end.
"""

from pathlib import Path

import numpy as np

import jaxseir as js

SIR = """
parameters = { beta = 0.3, limit = 0.05, lag = 3, short = 0.03, doses = 0.02 }
compartments = { S = 0.999, I = 0.001, V = 0 }
flows.recovery = { from = "I", rate = "0.1 * I" }
flows.infection = { from = "S", to = "I", rate = "%s" }
"""
CASES = {
    "a late lockdown": (
        SIR % "beta * S * I"
        + '[[changes]]\nname = "beta"\nfactor = 0.1\nwhen = "I > limit"\nafter = "lag"\nlasts = 20',
        ["limit", "lag"],
    ),
    "a slide that ends": (SIR % "(0.05 if I > limit else beta) * S * I", ["limit", "beta"]),
    "doses that run out": (
        SIR % "beta * S * I"
        + 'flows.vaccination = { from = "S", to = "V", rate = "doses if S > 0 else 0" }\n'
        + 'flows.waning = { from = "V", to = "S", rate = "0.01 * V" }',
        ["doses"],
    ),
    "a short delay and pulses": (
        SIR % "beta * S * delay(I, short)" + 'pulses = [{ from = "I", fraction = 0.3, every = 7 }]',
        ["short"],
    ),
    "a delayed condition": (
        SIR % "(0.05 if delay(I, lag) > limit else beta) * S * I",
        ["limit", "lag"],
    ),
}
ASKED = {"times": [0, 150], "outputs": "infection"}
STEP, ALLOWED = 1e-4, 1e-5


def run(out: Path, data: Path | None) -> None:
    for name, (text, by) in CASES.items():
        model, errors = js.load_model(text), []
        expected = [_difference(model, each) for each in by]
        for mode in ("forward", "reverse"):
            study = js.sensitivity(model, by=by, rtol=1e-9, mode=mode, **ASKED)
            found = [study.derivative("infection", each)[-1] for each in by]
            errors.append(np.max(np.abs(np.divide(found, expected) - 1)))
        print(f"{name}: the largest relative error is {np.max(errors):.0e}", flush=True)
        if not np.max(errors) < ALLOWED:
            raise SystemExit(f"That is more than {ALLOWED:g}: {errors}")


def _difference(model: js.Model, name: str) -> float:
    values = model.parameters[name] * (1 + np.array([-STEP, STEP]))
    low, high = js.simulate(model, {name: values}, rtol=1e-11, **ASKED)["infection"][:, -1]
    return (high - low) / (values[1] - values[0])
