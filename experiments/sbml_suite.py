"""How many cases of the SBML Test Suite are right, refused by name, or wrong?

Each case is `N.xml`, `N-settings.txt` and `N-results.csv` in the data's folder `sbml-events`, and
is held to the tolerances in its own settings.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd

import jaxseir as js


def run(out: Path, data: Path | None) -> None:
    assert data is not None
    verdicts = Counter[str]()
    for path in sorted((data / "sbml-events").glob("*.xml")):
        try:
            worst = error(path)
            verdict, detail = "right" if worst <= 1 else "wrong", f"{worst:.3g} tolerances off"
        except js.InputError as refusal:
            verdict, detail = "refused", refusal
        except js.SolveError as failure:
            verdict, detail = "failed", failure
        verdicts[verdict] += 1
        if verdict != "right":
            print(f"{path.stem} {verdict}: {detail}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))


def error(path: Path) -> float:
    """A case's largest error, as a multiple of what its settings allow."""
    lines = path.with_name(f"{path.stem}-settings.txt").read_text().splitlines()
    settings = {key: text.strip() for key, _, text in (line.partition(":") for line in lines)}
    expected = pd.read_csv(path.with_name(f"{path.stem}-results.csv"), skipinitialspace=True)
    begin, steps = float(settings["start"]), int(settings["steps"])
    times = begin + float(settings["duration"]) * np.arange(steps + 1) / steps
    model, document = js.load_model(path), libsbml.readSBML(str(path))
    # A parameter is no output, so each gets a definition that shows it.
    shown = {f"{name}_shown": lambda t, y, p, name=name: p[name] for name in model.parameters}
    model = replace(model, definitions={**model.definitions, **shown})
    outputs = [*model.compartments, *model.definitions]
    solved = js.simulate(model, times=times, start=0, outputs=outputs, rtol=1e-9)

    def value(name: str) -> np.ndarray:
        return solved[name if name in outputs else f"{name}_shown"]

    worst = 0.0
    for name in expected.columns[1:]:
        found = value(name)
        if species := document.getModel().getSpecies(name):
            place = document.getModel().getCompartment(species.getCompartment())
            wanted = name in settings["amount"].replace(",", " ").split()
            if (
                place.getSpatialDimensionsAsDouble()
                and wanted != species.getHasOnlySubstanceUnits()
            ):
                found = found * value(place.getId()) ** (1 if wanted else -1)
        allowed = float(settings["absolute"]) + float(settings["relative"]) * expected[name].abs()
        worst = max(
            worst, np.nan_to_num(np.abs(found - expected[name]) / allowed, nan=np.inf).max()
        )
    return worst
