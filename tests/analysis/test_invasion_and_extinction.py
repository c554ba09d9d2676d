"""Invasion and type reproduction numbers, and the chance that an outbreak dies out."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxseir as js

HOST_VECTOR = """
infected = ["H", "V"]
parameters = { to_vector = 0.5, to_host = 0.2, direct = 0, N = 1e6 }
compartments = { S = "N - H", H = 1, U = "N - V", V = 0 }
[flows]
bite = { from = "U", to = "V", rate = "(to_vector * H + direct * V) * U / N" }
bitten = { from = "S", to = "H", rate = "to_host * V * S / N" }
recovery = { from = "H", to = "S", rate = "0.15 * H" }
turnover = { from = "V", to = "U", rate = "0.1 * V" }
"""
# Castillo-Chavez and Feng (1997), where treatment does not breed the resistant strain.
TWO_STRAINS = """
infected = ["L1", "I1", "L2", "I2"]
parameters = { N = 30000, mu = 0.0143, b = 0.029 }
compartments = { S = "N - I1 - I2", L1 = 0, I1 = 10, L2 = 0, I2 = 10, T = 0 }
[flows]
birth = { to = "S", rate = "mu * N" }
first = { from = "S", to = "L1", rate = "13 * S * I1 / N" }
again = { from = "T", to = "L1", rate = "13 * T * I1 / N" }
onset_1 = { from = "L1", to = "I1", rate = "0.5 * L1" }
onset_2 = { from = "L2", to = "I2", rate = "L2" }
prevention = { from = "L1", to = "T", rate = "2 * L1" }
cure = { from = "I1", to = "T", rate = "0.6 * I1" }
relapse = { from = "I1", to = "L1", rate = "0.4 * I1" }
"""
TWO_STRAINS += "".join(
    f'resistant_{k} = {{ from = "{k}", to = "L2", rate = "b * {k} * I2 / N" }}\n'
    for k in ("S", "L1", "T")
)
TWO_STRAINS += "".join(
    f'death_{k} = {{ from = "{k}", rate = "mu * {k}" }}\n'
    for k in ("S", "L1", "I1", "L2", "I2", "T")
)
SHEDDING = """
infected = ["I", "W"]
compartments = { S = 999, I = 1, W = 0 }
[flows]
infection = { from = "S", to = "I", rate = "0.02 * S * W" }
shedding = { to = "W", rate = "0.5 * I" }
recovery = { from = "I", rate = "I" }
decay = { from = "W", rate = "2 * W" }
"""


@pytest.fixture(scope="module")
def host_vector():
    return js.load_model(HOST_VECTOR)


def test_a_host_or_a_vector_dies_out_with_the_known_chance(host_vector):
    cases = {"H": [1, 0, 2, 0], "V": [0, 1, 3, 0]}
    ever = js.extinction(host_vector, cases)
    assert ever == approx([9 / 26, 13 / 30, (9 / 26) ** 2 * (13 / 30) ** 3, 1], rel=1e-12)
    assert js.extinction(host_vector, cases, until=10)[:2] == approx([0.3118182, 0.3755696])
    assert js.extinction(host_vector, {"to_host": [0.03, 0.01, 0]}) == approx(1, abs=1e-7)


def test_a_case_that_sheds_stays_a_case():
    # The case's chance q and the water's w solve q = (1 + 0.5qw)/1.5 and w = (2 + 20qw)/22.
    assert js.extinction(js.load_model(SHEDDING)) == approx(11 / 15, rel=1e-12)


def test_a_trigger_that_the_chance_ignores_is_named():
    rule = '[[changes]]\nname = "beta"\nfactor = 0\nwhen = "I > 2"'
    with pytest.warns(js.ResultWarning, match="trigger"):
        assert js.extinction(js.load_model(f'extends = "sir"\n{rule}'), {"I": 1}) == approx(1 / 3)


def test_a_type_reproduction_number_counts_from_host_to_host(host_vector):
    direct = np.array([0, 0.05, 0.2])
    numbers = js.r0(host_vector, {"direct": direct}, of="H")
    assert numbers == approx([20 / 3, 40 / 3, np.inf], rel=1e-12)
    assert js.r0(host_vector, of=["H", "V"]) == approx((20 / 3) ** 0.5, rel=1e-12)


def test_each_strain_invades_the_others_equilibrium():
    model = js.load_model(TWO_STRAINS)
    by_absent = {each.absent: each for each in js.analyze(model, starts=0).equilibria}
    first, second = by_absent["L2", "I2"], by_absent["L1", "I1"]
    assert js.r0(model, of=["I2"]) == approx(1.999380881)
    assert js.r0(model, of=["I2"], state=first.state) == approx(1.577915679)
    assert js.r0(model, state=second) == approx(1.374778044)
    twice = js.r0(model, {"b": [0.029, 0.058]}, of=["L2", "I2"], state=first.state)
    assert twice == approx([1.577915679, 3.155831358])
    with pytest.warns(js.ResultWarning, match="not an equilibrium"):
        js.r0(model, {"mu": 0.02}, state=first)
    with pytest.raises(js.InputError, match="I1 is not 0"):
        js.r0(model, of="I1", state=first)


def test_what_has_no_such_number_is_refused(host_vector):
    with pytest.raises(js.InputError, match="counts, not shares"):
        js.extinction(host_vector, {"H": 0.001})
    with pytest.raises(js.InputError, match="before the initial cases"):
        js.extinction(host_vector, until=-1)
    with pytest.raises(js.InputError, match="infected compartment 'S'"):
        js.r0(host_vector, of="S")
    with pytest.raises(js.InputError, match="seasons or repeating pulses"):
        js.extinction(Path(__file__).parents[2] / "examples" / "pulse_vaccination.toml")
