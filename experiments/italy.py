"""COVID-19 in Italy in 2020: a transmission rate that changes each fortnight, and its Rt.

The data are the Protezione Civile's. Testing grew many times over during the year, and one share of
cases reported cannot say so. Rt shows how the reported cases moved, not how many were infected.
"""

from pathlib import Path

import jaxseir as js
from experiments.outbreaks import find

# Round assumptions: three days latent, five infectious, and one infection in four reported.
ASSUMED = {"S": 59.6e6, "E": 0, "sigma": 1 / 3, "gamma": 1 / 5, "reporting": 0.25}


def fit_2020(data: Path | None) -> js.Fit:
    file = find(data, "italy_dpc_andamento_nazionale.csv")
    cases = js.read_counts(file, value="nuovi_positivi", until="2020-12-31", kind="incidence")
    # A week's lead lets the seed settle into steady growth before the first row.
    options = {"pieces": {"beta": 14}, "start": "2020-02-16"}
    return js.fit("seir", {"onset": cases}, ["I", "weekday"], ASSUMED, **options)


def run(out: Path, data: Path | None) -> None:
    fit = fit_2020(data)
    print("Italy, 2020 (data: Dipartimento della Protezione Civile)", fit, sep="\n")
    print("\nRt, with its 95% band")
    print(fit.curve("Rt")[6::14].to_string(index=False, float_format="%.2f"))
    fit.plot(curves=["Rt"]).savefig(out / "italy_2020.png", dpi=100)
