from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

import jaxseir as js
from jaxseir.models import intervention, ratio, saturated


def levels(point, names="SEIR"):
    return [point.state[name] for name in names]


def assert_same_roots(found, expected, rtol=1e-7):
    assert_allclose(np.sort_complex(found), np.sort_complex(expected), rtol=rtol)


def test_figure_one():
    report = js.analyze("seir-intervention")
    free, endemic = report.equilibria
    assert report.r0 == pytest.approx(16 / 9, rel=1e-12)
    assert (free.kind, free.stable) == ("disease-free", False)
    assert (endemic.kind, endemic.stable) == ("endemic", True)
    assert_allclose(levels(free), [1 / 0.15, 0, 0, 0], rtol=1e-12)
    assert_allclose(levels(endemic), [3.7626499695, 1.7424100183, 0.5808033394, 0.3872022263], 1e-9)
    pair = -0.11113928 + 0.04904571j
    assert_same_roots(endemic.eigenvalues, [-0.15, -0.59349158, pair, np.conj(pair)])
    coefficients = [0.8157701376, 0.1466778733, 0.0087584050]
    assert report.core == ("S", "E", "I")
    assert_allclose(endemic.core_routh_hurwitz, coefficients, rtol=1e-8)
    assert_allclose(endemic.routh_hurwitz, np.polymul([1, *coefficients], [1, 0.15])[1:], 1e-8)
    c1, c2, c3, c4 = endemic.routh_hurwitz
    third = (c1 * c2 - c3) * c3 - c1**2 * c4
    assert_allclose(endemic.hurwitz, [c1, c1 * c2 - c3, third, c4 * third], rtol=1e-10)
    assert_allclose(free.jacobian[1], [0, -0.25, 0.2 / 0.15, 0], rtol=1e-12)
    growth = np.roots([1, 0.55, 0.075 * (1 - 16 / 9)]).max()
    assert (report.growth_rate, report.doubling_time) == pytest.approx((growth, np.log(2) / growth))


def test_figure_two():
    report = js.analyze("seir-intervention", {"mu": 0.2, "S": 2, "E": 1, "I": 0.5})
    (free,) = report.equilibria
    assert report.r0 == pytest.approx(20 / 21, rel=1e-12)
    assert (free.stability, report.doubling_time) == ("stable", None)
    assert_allclose(levels(free), [5, 0, 0, 0], rtol=1e-12)


def test_the_other_two_papers():
    _, endemic = js.analyze("seis-saturated", starts=0).equilibria
    assert_allclose(levels(endemic, "SEI"), [0.83482500, 0.68949041, 1.77297533], rtol=1e-8)
    first = {"A": 0.35, "d": 0.7, "beta": 0.01, "epsilon": 0.4, "alpha": 0.24, "gamma": 0.13}
    assert [p.kind for p in js.analyze("seis-saturated", first).equilibria] == ["disease-free"]
    _, endemic = js.analyze("seir-ratio", starts=0).equilibria
    assert_allclose(levels(endemic), [0.8259956207, 3.5044026276, 1.1681342092, 0.7787561395], 1e-9)


def draw(name, random):
    """Values with an R0 of 0.3 to 30, in any unit of time and of people."""
    rate_scale, people = 10 ** random.uniform(-3, 3), 10 ** random.uniform(0, 9)
    death, onset, recovery, fatal = rate_scale * 10 ** random.uniform([-4, -1, -1, -2], 0.5)
    r0, strength = 10 ** random.uniform(-0.5, 1.5), 10 ** random.uniform(-2, 4)
    beta = r0 * (death + onset) * (death + recovery + fatal) / onset
    values = {"A": death * people, "gamma": recovery, "S": 0.9 * people, "I": 1e-3 * people}
    strength *= random.random() < 0.75
    if name == "seis-saturated":
        values |= {"d": death, "epsilon": onset, "alpha": fatal}
        return r0, values | {"beta": beta / people, "m": strength / people}
    values |= {"mu": death, "q": onset, "delta": fatal}
    if name == "seir-ratio":
        return r0, values | {"k": beta, "alpha": 0.1 + strength, "h": random.uniform(0.5, 3)}
    return r0, values | {"beta": beta / people, "alpha": (strength / people) ** 2}


@pytest.mark.parametrize(
    ("name", "forms"),
    [("seir-intervention", intervention), ("seis-saturated", saturated), ("seir-ratio", ratio)],
)
def test_random_values_match_the_closed_forms(name, forms):
    random = np.random.default_rng(0)
    for _ in range(40):
        r0, values = draw(name, random)
        report = js.analyze(name, values, starts=0)
        assert report.r0 == pytest.approx(r0, rel=1e-9)
        assert [p.stable for p in report.equilibria] == ([False, True] if r0 > 1 else [True])
        if r0 < 1:
            continue
        p, endemic = SimpleNamespace(**values), report.equilibria[1]
        assert endemic.state == pytest.approx(forms.endemic(p), rel=1e-8, abs=0)
        if name == "seir-intervention":
            I, K = endemic.state["I"], (p.mu + p.q) * (p.mu + p.delta + p.gamma)
            f, derivative, leaving = 1 + p.alpha * I**2, 2 * p.alpha * I, p.q + p.delta + p.gamma
            c1 = 3 * p.mu + leaving + p.beta * I / f
            c2 = (p.mu + p.beta * I / f) * (2 * p.mu + leaving) + K * derivative * I / f
            c3 = (p.beta + p.mu * derivative) * K * I / f
            assert_allclose(endemic.core_routh_hurwitz, [c1, c2, c3], rtol=1e-7)


def test_without_births_and_deaths_there_is_one_outbreak():
    random = np.random.default_rng(1)
    for _ in range(8):
        people, r0 = 10 ** random.uniform(0, 9), random.uniform(0.5, 5)
        seed = people * 10 ** random.uniform(-7, -1)
        values = {"A": 0, "mu": 0, "alpha": 0, "S": people - seed, "E": 0, "I": seed}
        report = js.analyze("seir-intervention", values | {"beta": 0.15 * r0 / people})
        assert report.r0 == pytest.approx(r0, rel=1e-10)
        assert [p.stability for p in report.equilibria] == ["unstable" if r0 > 1 else "marginal"]

        def left(z, r0=r0, first=seed / people):
            return first - (1 - first) * np.expm1(-r0 * z) - z

        assert report.attack_rate == pytest.approx(brentq(left, 0, 1, xtol=1e-20), rel=1e-8)
        assert report.final_size == pytest.approx(report.attack_rate * people)
        assert report.final_state["R"] == pytest.approx(report.final_size * 2 / 3, rel=1e-8)


def test_births_without_deaths_leave_no_equilibrium():
    report = js.analyze("seir-intervention", {"mu": 0})
    assert (report.r0, report.equilibria) == (np.inf, [])
    assert "grows for ever" in report.summary()


def test_at_the_threshold_the_sign_cannot_be_told():
    (free,) = js.analyze("seir-intervention", {"beta": 0.1125}).equilibria
    assert (free.stability, free.stable) == ("marginal", None)
    free, endemic = js.analyze("seir-intervention", {"beta": 0.1125 * (1 + 1e-6)}).equilibria
    assert (free.stable, endemic.stable) == (False, True)
    assert endemic.state["I"] == pytest.approx(1e-6 * 0.15 / 0.1125, rel=1e-5)


@pytest.mark.parametrize(("people", "days"), [(1, 1), (3e8, 365)])
@pytest.mark.usefixtures("without_proofs")
def test_units_do_not_matter(measles, people, days):
    rates = {name: rate / days for name, rate in measles.parameters.items()}
    report = js.analyze(measles, rates | {"N": people}, starts=64)
    _, endemic = report.equilibria
    assert report.r0 == pytest.approx(17.986363687, rel=1e-9)
    shares = np.divide(levels(endemic, "SEI"), people)
    assert_allclose(shares, [0.05559767485, 5.267162996e-4, 1.887373743e-4], rtol=1e-9)
    pair = -0.1468103452 + 2.990250660j
    assert_same_roots(endemic.eigenvalues * days, [pair, np.conj(pair), -135.9461066], 1e-8)
    assert (endemic.global_stability, endemic.state["cases"]) == ("supported", np.inf)


def test_treatment_that_can_fail(treatment):
    def field(y):
        S, E, I, T = y
        into_e = (13 * S + 6 * T) * I - 1.52 * E + 0.6 * I
        return [0.02 - 0.02 * S - 13 * S * I, into_e, 0.5 * E - 2.02 * I, S + E + I + T - 1]

    report = js.analyze(treatment, starts=0)
    assert report.r0 == pytest.approx(2.346231591, rel=1e-9)
    expected = fsolve(field, [0.05, 0.1, 0.03, 0.8], xtol=1e-12)
    assert_allclose(levels(report.equilibria[1], "SEIT"), expected, rtol=1e-9)


def test_vector_and_host(vector):
    assert js.r0(vector) == pytest.approx(10**0.5, rel=1e-13)
    free, endemic = js.analyze(vector, starts=0).equilibria
    assert (free.stable, endemic.stable) == (False, True)
    assert_allclose(levels(endemic, "IV"), [9 / 13, 27 / 40], rtol=1e-12)


def test_two_endemic_states_below_the_threshold(leaky):
    report = js.analyze(leaky)
    assert report.r0 == pytest.approx(5 / 7.502857143, rel=1e-9)
    assert [p.stable for p in report.equilibria] == [True, False, True]
    assert_allclose(
        [p.state["I"] for p in report.equilibria], [0, 0.1336515933, 0.5243484067], 1e-9
    )
    assert len(js.analyze(leaky, region={"I": 0.3}, starts=0).equilibria) == 2


def test_each_strain_alone_and_both(two_strains):
    report = js.analyze(two_strains, starts=0)
    found = {p.absent: (p.stable, levels(p, ["S", "I1", "I2"])) for p in report.equilibria}
    assert found == {
        ("I1", "I2"): (False, pytest.approx([1000, 0, 0])),
        ("I1",): (False, pytest.approx([2000 / 3, 0, 1000 / 3])),
        ("I2",): (False, pytest.approx([250, 750, 0])),
        (): (True, pytest.approx([375, 875 / 3, 1000 / 3])),
    }


def test_a_conserved_total_is_not_a_zero_eigenvalue():
    report = js.analyze("seirs", {"S": 3e8 - 10}, starts=0)
    _, endemic = report.equilibria
    assert report.conserved == {"S + E + I + R": 3e8}
    I = 2e8 / (0.5 + 1 + 10)
    assert_allclose(levels(endemic), [1e8, I / 2, I, 10 * I], rtol=1e-10)
    force = 0.3 * I / 3e8
    without_r = [[-force - 0.01, -0.01, -0.11], [force, -0.2, 0.1], [0, 0.2, -0.1]]
    assert_same_roots(endemic.eigenvalues, np.linalg.eigvals(without_r), 1e-9)
    assert report.final_size is None


def test_groups(two_groups):
    people, contacts = np.array([2e4, 8e4]), 0.2 * two_groups.parameters["C"]
    assert js.r0(two_groups) == pytest.approx(1.8, rel=1e-13)
    assert js.r0(two_groups, {"S": [1e4, 0], "I": [1, 0]}) == pytest.approx(1.6, rel=1e-13)
    shares = np.ones(2)
    for _ in range(200):
        shares = 1 - np.array([1, 0.99]) * np.exp(-contacts @ shares)
    assert js.analyze(two_groups).final_size == pytest.approx(shares @ people, rel=1e-8)

    _, endemic = js.analyze(two_groups, {"omega": 0.25}, starts=0).equilibria
    shares = fsolve(lambda x: (1 - 2 * x) * (contacts @ x) - x, [0.3, 0.2], xtol=1e-12)
    assert_allclose(endemic.state["I"], shares * people, rtol=1e-9)

    apart = {"omega": 0.25, "C": np.diag([8.0, 10])}
    points = js.analyze(two_groups, apart, starts=64).equilibria
    assert [p.absent for p in points] == [("I",), ("I[old]",), ("I[young]",), ()]
    assert points[-1].global_stability == "supported"


def test_a_model_that_depends_on_time_is_taken_at_a_stated_one(two_groups):
    model = two_groups.with_change("C", at=30, factor=0.5)
    before, after = js.analyze(model), js.analyze(model, at=30)
    assert (before.r0, after.r0, before.at, after.at) == pytest.approx((1.8, 0.9, 0, 30))
    assert "held as they are at t = 30" in after.summary()
    assert before.final_size == pytest.approx(js.analyze(two_groups).final_size, rel=1e-8)


def test_an_incidence_that_is_upright_at_no_infection():
    report = js.analyze("seir-ratio", {"l": 0.5}, starts=0)
    assert (report.r0, report.growth_rate) == (np.inf, np.inf)
    assert [p.stable for p in report.equilibria] == [False, True]


def test_new_values_compile_nothing(caplog):
    js.analyze("seis-saturated", starts=64)
    with jax.log_compiles():
        js.analyze("seis-saturated", {"beta": 2, "I": 1, "m": 0}, starts=500, seed=3)
        js.analyze(js.models.seis_saturated(A=3), {"beta": 1e-4})
    assert "Compiling" not in caplog.text


def test_held_runs_follow_the_time_and_a_changes_numbers_in_one_program(caplog):
    def final_size(factor, at):
        model = js.models.sir().with_change("beta", at=10, until=30, factor=factor)
        return js.analyze(model, at=at).final_size

    cases = (0.5, 5), (0.5, 10), (0.7, 20), (0.7, 30)
    found = [final_size(*cases[0])]
    with jax.log_compiles():
        found += [final_size(*case) for case in cases[1:]]
    assert "Compiling" not in caplog.text
    for size, r0 in zip(found, (3, 1.5, 2.1, 3), strict=True):
        assert 1000 - size == pytest.approx(990 * np.exp(-r0 * size / 1000), rel=1e-7)


def test_a_stiff_outbreak_is_followed_to_its_end():
    size = js.analyze("seir", {"sigma": 1e5}).final_size
    assert 1000 - size == pytest.approx(990 * np.exp(-3 * size / 1000), rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"beta": [1, 2]}}, "one set of values"),
        ({"values": {"bta": 1}}, "Did you mean 'beta'"),
        ({"values": {"beta": -1}}, "beta"),
        ({"values": {"beta": np.nan}}, "beta"),
        ({"starts": 1e9}, "starts must be a whole number"),
        ({"at": np.inf}, "at must be one finite number"),
        ({"region": {"X": 1}}, "unknown compartment"),
        ({"region": {"I": (2, 1)}}, "no room"),
        ({"region": 3}, "region must map"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(js.InputError, match=message):
        js.analyze("seir-intervention", **options)


def test_too_many_states_are_refused():
    model = replace(js.load_model("sir"), groups={"place": [str(k) for k in range(300)]})
    with pytest.raises(js.InputError, match="900 states"):
        js.analyze(model)
