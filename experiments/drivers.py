"""Which parameters drive the peak and the endemic level in the three papers' models?

Each parameter is uniform within 20% of its default, but for the exponent l, which the paper's
theory holds at 1. The peak is the highest level of I in the first 500 units of time.
"""

from pathlib import Path

import jaxseir as js

MODELS = ("seir-intervention", "seis-saturated", "seir-ratio")
SPREAD = 0.2
TIMES = (0, 500)


def run(out: Path, data: Path | None) -> None:
    for name in MODELS:
        model = js.load_model(name)
        values = {
            parameter: f"uniform({(1 - SPREAD) * default}, {(1 + SPREAD) * default})"
            for parameter, default in model.parameters.items()
            if parameter != "l"
        }
        study = js.sobol(model, values, ["peak(I)", "endemic(I)"], times=TIMES)
        study.to_frame().to_csv(out / f"drivers-{name}.csv", index=False)
        study.plot().savefig(out / f"drivers-{name}.png", dpi=90)
        print(f"\n{study}")
