"""Three published outbreaks, refitted: influenza in 1918, and Ebola twice in 2014.

The data were collected by others and are not part of this project. They are published on GitHub.
Save each in the data folder under the name that is given here.

- flu_sanfrancisco_1918.csv, with the header `day,cases`: as used by Chowell, Nishiura and
  Bettencourt (2007), in gchowell/QuantDiffForecast-Toolbox.
- ebola_westafrica_2014_althaus.csv: from the WHO and ministries of health, compiled by C. Althaus,
  in calthaus/Ebola, under `West Africa (PLOS Curr 2014)/`.
- ebola_drc_2014_althaus.csv: the same, under `DRC (PeerJ PrePrints 2015)/`.
- italy_dpc_andamento_nazionale.csv, for italy.py: from the Dipartimento della Protezione Civile,
  in pcm-dpc/COVID-19, under `dati-andamento-nazionale/`.

The tests also read flu_baltimore_1918.csv (Frost and Sydenstricker, 1919; in mrc-ide/EpiEstim) and
flu_boarding_school_1978.csv (BMJ, 4 March 1978; in reconhub/outbreaks).
"""

from dataclasses import replace
from pathlib import Path

import jaxseir as js

INFLUENZA = {"A": 0, "mu": 0, "delta": 0, "E": 0, "q": 1 / 1.9, "gamma": 1 / 4.1}

# Althaus (2014). C and D are the running totals that the WHO reported.
WEST_AFRICA = js.load_model("""
name = "ebola-west-africa"
infected = ["E", "I"]
[parameters]
beta0 = 0.3
k = 0
f = { value = 0.5, max = 1 }
sigma = "1 / 5.3"
gamma = "1 / 5.61"
[compartments]
S = 999999
E = 0
I = 1
R = 0
D = 0
C = 1
[flows]
infection = { from = "S", to = "E", rate = "beta0 * exp(-k * t) * S * I / (S + E + I + R)" }
onset = { from = "E", to = "I", rate = "sigma * E" }
recovery = { from = "I", to = "R", rate = "(1 - f) * gamma * I" }
death = { from = "I", to = "D", rate = "f * gamma * I" }
tally = { to = "C", rate = "sigma * E" }
""")

# Althaus (2015).
CONGO = js.load_model("""
name = "ebola-congo"
infected = ["E", "I"]
[parameters]
N = 1e6
beta0 = 0.3
k = 0.01
tau = 30
sigma = "1 / 9.312799"
gamma = "1 / 7.411374"
[compartments]
S = "N - 1"
E = 0
I = 1
R = 0
[define]
beta = "beta0 if t < tau else beta0 * exp(-k * (t - tau))"
[flows]
infection = { from = "S", to = "E", rate = "beta * S * I / N" }
onset = { from = "E", to = "I", rate = "sigma * E" }
removal = { from = "I", to = "R", rate = "gamma * I" }
""")

COUNTRIES = {
    "Guinea": {"estimate": ["beta0", "k", "f"], "start": "2013-12-02"},
    "SierraLeone": {"estimate": ["beta0", "k", "f", "start"]},
    "Liberia": {"estimate": ["beta0", "f", "start"]},
}
PUBLISHED_R0 = {"Guinea": 1.51, "SierraLeone": 2.53, "Liberia": 1.59, "Congo": 5.15}


def find(data: Path | None, name: str) -> Path:
    """A file in the data folder, or in any folder just below it."""
    folder = data or Path()
    for path in (folder / name, *folder.glob(f"*/{name}")):
        if path.is_file():
            return path
    raise js.InputError(f"there is no {name} in {folder}. docs/fitting.md says where to get it")


def influenza(data: Path | None, city: str = "sanfrancisco", population: float = 550_000) -> js.Fit:
    counts = js.read_counts(find(data, f"flu_{city}_1918.csv"), value="cases")
    estimate, values = ["beta", "alpha", "I", "reporting"], INFLUENZA | {"S": population}
    return js.fit("seir-intervention", {"onset": counts}, estimate, values)


def west_africa(data: Path | None, country: str) -> js.Fit:
    file = find(data, "ebola_westafrica_2014_althaus.csv")
    levels = {
        name: js.read_counts(file, value=f"{country}_{column}", kind="level")
        for name, column in {"C": "Cases", "D": "Death"}.items()
    }
    return js.fit(WEST_AFRICA, levels, likelihood="poisson", **COUNTRIES[country])


def congo(data: Path | None) -> js.Fit:
    counts = js.read_counts(find(data, "ebola_drc_2014_althaus.csv"), value="Cases")
    # The first case is the one who is infectious when the run starts.
    counts = replace(counts, values=[0, *counts.values[1:]])
    return js.fit(CONGO, {"onset": counts}, ["beta0", "k", "tau"], likelihood="poisson")


def run(out: Path, data: Path | None) -> None:
    fit = influenza(data)
    print("San Francisco, 1918 (data as used by Chowell, Nishiura and Bettencourt, 2007)")
    print(fit, fit.profile("alpha"), fit.profile("beta"), fit.test("alpha"), sep="\n")
    fit.plot().savefig(out / "influenza_1918.png", dpi=120)

    fits = {country: west_africa(data, country) for country in COUNTRIES} | {"Congo": congo(data)}
    for place, fit in fits.items():
        print(f"\nEbola, {place}, 2014 (WHO and ministries of health, compiled by C. Althaus)")
        print(f"{fit}\nR0 is {fit.r0:.4f} here, and {PUBLISHED_R0[place]} as Althaus published it")
        fit.plot().savefig(out / f"ebola_{place.lower()}.png", dpi=120)
