"""Models that break an assumption of the usual theory, against answers found another way."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseir as js

RELAPSE = """
infected = ["I"]
parameters = { b = 0.6, g = 0.9, back = 0.3, m = 0.05 }
compartments = { S = 0.98, I = 0.02, R = 0 }
[flows]
birth = { to = "S", rate = "m * (1 - S)" }
infection = { from = "S", to = "I", rate = "b * S * I" }
recovery = { from = "I", to = "R", rate = "g * I" }
relapse = { from = "R", to = "I", rate = "back * R" }
death_i = { from = "I", rate = "m * I" }
death_r = { from = "R", rate = "m * R" }
"""
IMPORTS = '"S", to = "I", rate = "back * S / 100"'
PREY = """
infected = ["I"]
parameters = { m = 0.35, b = 4 }
compartments = { S = 0.6, I = 0.02, P = 0.2 }
new_infections = { I = "b * S * I" }
[equations]
S = "(S + I) * (1 - S - I) - S * P / (0.25 + S + I) - b * S * I"
I = "b * S * I - I * P / (0.25 + S + I) - 0.4 * I"
P = "(S + I) * P / (0.25 + S + I) - m * P"
"""
TREATED = """
infected = ["I"]
parameters = { r = 0.5 }
compartments = { S = 8, I = 2 }
[flows]
birth = { to = "S", rate = "3 - 0.1 * S" }
infection = { from = "S", to = "I", rate = "%s" }
removal = { from = "I", rate = "I + (%s)" }
"""


def notes(result):
    return " ".join(result.notes)


def with_relapse(b=0.6, back=0.3):
    return b * (back + 0.05) / (0.05 * (0.95 + back))


def test_every_verb_counts_those_who_relapse_as_infected(x64):
    model = js.load_model(RELAPSE)
    with pytest.warns(js.ResultWarning, match="leaves out R"):
        assert_allclose(js.r0(model, {"back": [0, 0.3]}), with_relapse(back=np.array([0, 0.3])))
        slope = jax.grad(lambda back: js.pure.r0(model, {"back": back}))(0.0)
        study = js.sensitivity(model, {"back": 0}, measures="R0", by="back")
    assert [slope, study.derivative("R0", "back")] == pytest.approx([12 * 0.9 / 0.95**2] * 2)
    assert js.r0(model, {"back": 0}) == pytest.approx(0.6 / 0.95)

    report = js.analyze(model, starts=0)
    growth = np.linalg.eigvals([[0.6 - 0.95, 0.3], [0.9, -0.35]]).max()
    assert (report.r0, report.growth_rate) == pytest.approx((with_relapse(), growth))
    diagram = js.bifurcation(model, "b", (0.1, 1))
    assert [point.value for point in diagram.points] == pytest.approx([0.6 / with_relapse()])
    grid = js.parameter_map(model, {"b": (0, 1), "back": (0, 1)}, points=3)
    assert_allclose(grid.r0, with_relapse(grid.axes["b"][:, None], grid.axes["back"]), atol=1e-12)
    assert all("leaves out R" in notes(each) for each in (report, diagram, grid))


def test_a_forgotten_latent_stage_that_starts_occupied():
    with pytest.warns(js.ResultWarning, match="leaves out E"):
        assert js.r0(js.load_model("seir", ["I"]), {"E": 50}) == pytest.approx(3)


def test_the_susceptible_are_no_carriers_where_infection_is_imported():
    model = """
    extends = "sis"
    flows.imported = { from = "S", to = "I", rate = "0.001 * S" }
    """
    with pytest.warns(js.ResultWarning, match="even with nobody infected") as caught:
        assert js.r0(model) == pytest.approx(js.r0("sis"), rel=0.02)
    assert len(caught) == 1


def on_the_prey_cycle(m):
    """With one infected state, R0 is the mean gain over the mean loss."""

    def field(t, y):
        S, P = y[:2]
        eaten = P / (0.25 + S)
        return [S * (1 - S - eaten), S * eaten - m * P, 4 * S, eaten + 0.4]

    def section(t, y):
        return y[0] - 0.25 * m / (1 - m)

    section.direction = 1
    run = solve_ivp(
        field, (0, 500), [0.6, 0.2, 0, 0], "DOP853", rtol=1e-11, atol=1e-14, events=section
    )
    period, (*_, gain, loss) = np.diff(run.t_events[0])[-1], np.diff(run.y_events[0], axis=0)[-1]
    return gain / loss, (gain - loss) / period, period


def test_r0_is_taken_on_the_cycle_that_the_uninfected_go_round(x64):
    model, (r0, growth, period) = js.load_model(PREY), on_the_prey_cycle(0.35)
    report = js.analyze(model, starts=0)
    assert (report.r0, report.growth_rate, report.cycle.period) == pytest.approx(
        (r0, growth, period)
    )
    S = 0.25 * 0.7 / 0.3
    with pytest.warns(js.ResultWarning, match="threshold on that cycle"):
        assert_allclose(js.r0(model, {"m": [0.35, 0.7]}), [r0, 4 * S / (1.4 - S)], rtol=1e-7)
        study = js.sensitivity(model, measures="R0", by=["b", "m"])
    by_m = (on_the_prey_cycle(0.3501)[0] - on_the_prey_cycle(0.3499)[0]) / 2e-4
    assert [study.derivative("R0", "b"), study.derivative("R0", "m")] == pytest.approx(
        [r0 / 4, by_m], rel=1e-4
    )
    assert np.isnan(js.pure.r0(model))
    assert f"b = {4 / r0:.5g}"[:-1] in notes(js.bifurcation(model, "b", (2, 5)))


def test_a_stated_disease_free_state_that_the_uninfected_leave():
    model = """
    infected = ["I"]
    compartments = { S = 0.5, I = 0.01 }
    disease_free = { S = 0.2 }
    equations = { S = "S * (S - 0.2) * (1 - S) - S * I", I = "S * I - 0.5 * I" }
    new_infections = { I = "S * I" }
    """
    assert "unstable even without the infection, in S" in notes(js.analyze(model, starts=0))


def test_terms_of_the_wrong_sign_are_named():
    model = """
    infected = ["I"]
    compartments = { I = 0.01 }
    equations = { I = "2 * I * (1 - I) - I" }
    new_infections = { I = "0.5 * I" }
    """
    with pytest.warns(js.ResultWarning, match="method does not hold"):
        js.r0(model)


@pytest.mark.parametrize("treatment", ["r if I > 0 else 0", "0 if I == 0 else r", "r * sign(I)"])
def test_treatment_at_a_constant_rate_ends_any_small_outbreak(treatment):
    model = js.load_model(TREATED % ("0.2 * S * I", treatment))
    report = js.analyze(model, starts=0)
    assert (report.r0, report.growth_rate) == (0, -np.inf)
    assert [point.stable for point in report.equilibria] == [True, False, True]
    assert "rates jump" in notes(report)
    assert js.r0(model, {"r": 0}) == pytest.approx(6)


def test_an_incidence_that_asks_for_a_case_has_its_slope():
    report = js.analyze(TREATED % ("0.2 * S * I if I > 0 else 0", "0"), starts=0)
    assert (report.r0, report.growth_rate, report.notes) == (pytest.approx(6), pytest.approx(5), ())


def test_an_equilibrium_on_a_jump_is_not_called_stable():
    model = 'compartments = { x = 2 }\nequations = { x = "1 - x + (0.5 if x > 1 else 0)" }'
    report = js.analyze(model, starts=0)
    assert [(p.state["x"], p.stable) for p in report.equilibria] == [(1, None), (1.5, True)]
    assert "rates jump at the equilibrium x 1" in notes(report)


WATER = 'infected = ["I", "W"]\ncompartments = { S = 0.9, I = 0.1, W = 0 }\n'


@pytest.mark.parametrize(
    "terms",
    [
        """[flows]
        infection = { from = "S", to = "I", rate = "3 * S * W" }
        recovery = { from = "I", to = "S", rate = "I" }
        water = { to = "W", rate = "I - W" }""",
        """equations = { S = "I - 3 * S * W", I = "3 * S * W - I", W = "I - W" }
        new_infections = { I = "3 * S * W" }""",
    ],
    ids=["flows", "equations"],
)
def test_a_pathogen_is_no_part_of_the_population(terms):
    report = js.analyze(WATER + terms, starts=32)
    assert report.equilibria[-1].state == pytest.approx({"S": 1 / 3, "I": 2 / 3, "W": 2 / 3})
    assert [*report.region] == ["S + I", "W"]


HOSTS = """
infected = ["I", "V"]
compartments = { U = 3000, V = 0, S = 999, I = 1, R = 0 }
define = { bitten = "0.1 * V * S / 1000", fed = "0.4 * I * U / 1000" }
"""


@pytest.mark.parametrize(
    "terms",
    [
        """[flows]
        vector = { from = "U", to = "V", rate = "fed" }
        clearing = { from = "V", to = "U", rate = "0.2 * V" }
        host = { from = "S", to = "I", rate = "bitten" }
        recovery = { from = "I", to = "R", rate = "0.25 * I" }""",
        """new_infections = { I = "bitten", V = "fed" }
        [equations]
        U = "0.2 * V - fed"
        V = "fed - 0.2 * V"
        S = "-bitten"
        I = "bitten - 0.25 * I"
        R = "0.25 * I" """,
    ],
    ids=["flows", "equations"],
)
def test_hosts_and_vectors_have_their_own_attack_rates(terms):
    def field(t, y):
        S, I, V, _ = y
        bitten, fed = 1e-4 * V * S, 4e-4 * I * (3000 - V)
        return [-bitten, bitten - 0.25 * I, fed - 0.2 * V, fed]

    S, *_, fed = solve_ivp(field, (0, 2000), [999, 1, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    report = js.analyze(HOSTS + terms, starts=0)
    assert (report.final_size, report.attack_rate) == pytest.approx((1000 - S, 1 - S / 1000))
    assert report.attack_rates == pytest.approx({"S + I + R": 1 - S / 1000, "U + V": fed / 3000})
    assert type(report).from_dict(report.to_dict()).attack_rates == report.attack_rates


def test_of_a_continuum_the_equilibrium_is_the_one_that_the_run_reaches():
    model = """
    compartments = { S = 1, I = 1e-7, R = 0 }
    equations = { S = "-0.6 * S * I", I = "0.6 * S * I - 0.4 * I", R = "0.4 * I" }
    """
    report = js.analyze(model)
    S = brentq(lambda S: np.log(S) + 1.5 * (1 + 1e-7 - S), 0.1, 0.6)
    assert [p.state for p in report.equilibria] == [pytest.approx({"S": S, "I": 0, "R": 1 - S})]
    assert "one of many" in notes(report)


def test_equal_strains_keep_the_shares_that_they_start_with(two_strains):
    report = js.analyze(two_strains, {"b2": 4, "takeover": 0, "I1": 15, "I2": 5}, starts=0)
    (both,) = (point for point in report.equilibria if not point.absent)
    assert both.state == pytest.approx({"S": 250, "I1": 562.5, "I2": 187.5})


def test_the_table_of_a_branch_that_turns_reads_from_low_to_high(leaky):
    rows = [line.split() for line in js.bifurcation(leaky, "beta", (1, 9)).summary().splitlines()]
    assert [row[-3:] for row in rows if row and row[0].startswith("endemic")] == [
        ["4.5738", "7.50286", "unstable"],
        ["4.5738", "9", "stable"],
    ]


@pytest.mark.parametrize(
    ("centre", "low", "sign", "ends"),
    [(0, "-inf", -1, [-1, 0, 1]), (0, 0, -1, [0, 1]), (3, 0, -1, [2, 3, 4]), (3, 0, 1, [2, 3, 4])],
)
def test_a_pitchfork_has_a_branch_on_each_side_that_its_bounds_allow(centre, low, sign, ends):
    model = f"""
    parameters = {{ r = 1, c = {centre}, s = {sign} }}
    compartments = {{ x = {centre + 0.5} }}
    bounds = {{ x = [{low}, inf], r = [-inf, inf], s = [-inf, inf] }}
    equations = {{ x = "(r - 2) * (x - c) + s * (x - c)^3" }}
    """
    diagram = js.bifurcation(model, "r", (1, 3))
    way = "forward" if sign < 0 else "backward"
    assert [(p.kind, p.direction, p.value) for p in diagram.points] == [
        ("pitchfork", way, pytest.approx(2))
    ]
    furthest = [b.states["x"][np.argmin(sign * b.values)] for b in diagram.branches]
    assert sorted(furthest) == pytest.approx(ends)
    assert ("other side" in notes(diagram)) == (len(ends) == 2)


@pytest.mark.parametrize(
    ("model", "V"),
    [
        ("seirs", "1"),
        ("seirs", "S + E + I + R"),
    ],
)
def test_a_function_that_is_constant_is_refused(model, V):
    with pytest.raises(js.InputError, match=r"no minimum .* all over"):
        js.check_lyapunov(model, V, starts=64)


def test_a_function_that_falls_away_from_the_equilibrium_is_refused():
    model = 'compartments = { x = 0.5 }\nequations = { x = "x - 1" }\nregion = { x = 2 }'
    with pytest.raises(js.InputError, match=r"no minimum .* 0 there, but -"):
        js.check_lyapunov(model, "-(x - 1)^2", starts=64)


def test_rt_warns_of_a_carrier_that_is_not_listed_but_not_of_imports():
    with pytest.warns(js.ResultWarning, match="Rt counts only"):
        js.simulate(js.load_model(RELAPSE), times=[0, 1], outputs="Rt")
    whole = js.load_model(RELAPSE.replace('["I"]', '["I", "R"]'))
    imported = js.load_model(RELAPSE.replace('"R", to = "I", rate = "back * R"', IMPORTS))
    with warnings.catch_warnings(action="error"):
        js.simulate(imported, times=[0, 1], outputs="Rt")
        run = js.simulate(whole, times=[0, 1], outputs="Rt")
    assert run["Rt"][0] == pytest.approx(0.98 * with_relapse())
