from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxseir as js
from experiments import papers

DISTANCE = "abs(S - S_star) + abs(E - E_star) + abs(I - I_star)"
VOLTERRA_EI = "E - E_star * log(E) + (mu + q) / q * (I - I_star * log(I))"
VOLTERRA = f"S - S_star * log(S) + {VOLTERRA_EI}"
VOLTERRA_RATIO = (
    "S - (S + alpha * I_star^h * S^(1 - h) / (1 - h)) / (1 + alpha * (I_star / S_star)^h)"
    f" + {VOLTERRA_EI}"
)


def words(*arguments, **options):
    return [point.global_stability for point in js.analyze(*arguments, **options).equilibria]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("seir-intervention", {}, ["refuted", "proved"]),
        ("seir-intervention", {"mu": 0.2}, ["proved"]),
        ("seir-intervention", {"beta": 0.1125}, ["proved"]),
        ("seir-intervention", {"beta": 0.225, "alpha": 1e6}, ["refuted", "proved"]),
        ("seir-intervention", {"beta": 5, "alpha": 50}, ["refuted", "supported"]),
        ("seir-intervention", {"A": 0, "mu": 0, "beta": 0.01}, ["refuted"]),
        ("seis-saturated", {"beta": 0.01}, ["proved"]),
        ("seis-saturated", {}, ["refuted", "supported"]),
        ("seir-ratio", {"k": 0.5}, ["proved"]),
        ("seir-ratio", {"h": 0.5}, ["refuted", "proved"]),
        ("seir-ratio", {}, ["refuted", "supported"]),
        ("seir-ratio", {"l": 2, "k": 5}, ["refuted"] * 3),
    ],
)
def test_proof_is_claimed_only_where_a_theorem_holds(name, values, expected):
    assert words(name, values) == expected


def test_a_changed_model_loses_its_theorems():
    model = js.load_model("seir-intervention")
    assert words(model.with_parameters(beta=0.21), starts=0)[1] == "proved"
    assert words(replace(model, name="mine"), starts=0)[1] == "unknown"


def test_a_witness_does_go_elsewhere(leaky):
    free, _, endemic = js.analyze(leaky).equilibria
    for point, other in ((free, endemic), (endemic, free)):
        assert (point.stable, point.global_stability) == (True, "refuted")
        end = js.simulate(leaky, point.witness, times=[0, 500])["I"][-1]
        assert end == pytest.approx(other.state["I"], abs=1e-6)


def test_sampling_finds_a_witness_that_the_search_was_kept_from(leaky):
    (free,) = js.analyze(leaky, region={"I": 0.13, "I + V": 1}, starts=256).equilibria
    assert free.global_stability == "refuted"
    assert free.witness["I"] <= 0.13
    end = js.simulate(leaky, free.witness, times=[0, 500])["I"][-1]
    assert end == pytest.approx(0.5243484067, rel=1e-6)


def test_a_stable_cycle_round_a_stable_state_refutes_it():
    """The origin is stable, inside an unstable cycle, inside a stable one."""

    def field(t, y, p):
        square = y.x**2 + y.z**2
        rate = -(square - 1) * (square - 4) / 4
        return [rate * y.x - y.z, rate * y.z + y.x]

    model = js.Model.from_vector_field(
        field, {"x": 0.1, "z": 0}, bounds={"x": (-3, 3), "z": (-3, 3)}
    )
    (origin,) = js.analyze(model, starts=64).equilibria
    assert (origin.kind, origin.stable, origin.global_stability) == ("equilibrium", True, "refuted")
    assert np.hypot(origin.witness["x"], origin.witness["z"]) == pytest.approx(2, rel=1e-6)
    assert "period 6.28319" in origin.reason
    assert words(model, region={"x": (-0.5, 0.5), "z": (-0.5, 0.5)}, starts=64) == ["supported"]


def test_a_stable_cycle_beside_the_disease_free_state_refutes_it():
    """Of the two cycles at this A, the stable one has the period 1.610341849."""
    equations = {"I": "I^2 * (16.818 - I - R) / (1 + 0.05 * I^2) - 4 * I", "R": "8 * I - R"}
    model = js.load_model(
        {"compartments": {"I": 1, "R": 8}, "equations": equations}, infected=["I"]
    )
    free = js.analyze(model).equilibria[0]
    assert (free.stable, free.global_stability, free.certificate) == (True, "refuted", None)
    run = js.simulate(model, free.witness, times=[0, 0.8, 1.610341849], rtol=1e-10)["I"]
    assert run[2] == pytest.approx(run[0], rel=1e-6) and abs(run[1] - run[0]) > 0.01


def distance_derivative(model, state):
    """D⁺V for the papers' V, from the vector field and the signs alone."""
    star = js.analyze(model, starts=0).equilibria[1].state
    derivative = js.load_model(model).vector_field(0.0, {"R": 0.0} | state)
    return sum(np.sign(state[name] - star[name]) * float(derivative[name]) for name in "SEI")


@pytest.mark.parametrize(
    ("name", "state", "rise"),
    [("seir-intervention", (3.7, 1.8, 1.1), 0.5635), ("seir-ratio", (0.9, 3.5, 0.1), 1.1218)],
)
def test_the_papers_function_rises(x64, name, state, rise):
    state = dict(zip("SEI", state, strict=True))
    assert distance_derivative(name, state) == pytest.approx(rise, abs=5e-5)
    check = js.check_lyapunov(name, DISTANCE)
    assert sum(check.counterexample.values()) <= 1 / 0.15
    assert 0 < check.derivative == pytest.approx(distance_derivative(name, check.counterexample))


def test_the_papers_function_rises_along_figure_one():
    star = js.analyze("seir-intervention").equilibria[1].state
    run = js.simulate("seir-intervention", times=np.linspace(0, 10, 1001))
    V = sum(np.abs(run[name] - star[name]) for name in "SEI")
    assert run.times[np.argmax(np.diff(V) > 0)] == pytest.approx(5.1, abs=0.05)


def test_the_printed_r0_is_the_square_root_of_the_formula():
    assert round(js.r0("seir-intervention") ** 0.5, 3) == 1.333


def test_the_experiment_sets_each_claim_beside_what_we_find():
    claims = [*papers.intervention()[1], *papers.seis()[1]]
    differing = [claim.claim for claim in claims if not claim.agrees]
    assert (len(claims), len(differing)) == (13, 2)
    assert "R0 = 1.333" in differing[0] and "D⁺V" in differing[1]


def seir_values(random, r0, contact="beta"):
    A, mu, q, delta, gamma = 10 ** random.uniform(-2, 1, 5)
    rate = r0 * (mu + q) * (mu + delta + gamma) / q * (mu / A if contact == "beta" else 1)
    return {"A": A, "mu": mu, "q": q, "delta": delta, "gamma": gamma, contact: rate}


def below_one(random):
    return seir_values(random, random.uniform(0.1, 1)) | {"alpha": random.exponential()}


def ratio_below_one(random):
    return seir_values(random, random.uniform(0.1, 1), "k") | {"h": random.uniform(0.2, 3)}


def seis_below_one(random):
    A, d, epsilon, alpha, gamma, m = 10 ** random.uniform(-2, 1, 6)
    beta = random.uniform(0.1, 1) * d * (d + epsilon) * (d + alpha + gamma) / (A * epsilon)
    return {
        "A": A,
        "d": d,
        "epsilon": epsilon,
        "alpha": alpha,
        "gamma": gamma,
        "m": m,
        "beta": beta,
    }


def mildly_inhibited(random):
    """αII* ≤ 1 all over the region, since neither I nor I* is above A/μ."""
    values = seir_values(random, random.uniform(1.1, 20))
    return values | {"alpha": random.uniform(0, 1) * (values["mu"] / values["A"]) ** 2}


def concave_ratio(random):
    shape = {"h": random.uniform(0.3, 0.99), "alpha": 10 ** random.uniform(-1, 1)}
    return seir_values(random, random.uniform(1.1, 20), "k") | shape


@pytest.mark.parametrize(
    ("name", "V", "draw"),
    [
        ("seir-intervention", lambda y, p: p.q * y.E + (p.mu + p.q) * y.I, below_one),
        ("seir-ratio", "q * E + (mu + q) * I", ratio_below_one),
        ("seis-saturated", "epsilon * E + (d + epsilon) * I", seis_below_one),
        ("seir-intervention", VOLTERRA, mildly_inhibited),
        ("seir-ratio", VOLTERRA_RATIO, concave_ratio),
    ],
    ids=["L", "ratio L", "SEIS L", "Volterra", "ratio Volterra"],
)
def test_nothing_is_found_against_the_valid_functions(name, V, draw):
    random = np.random.default_rng(0)
    for _ in range(5):
        values = draw(random)
        check = js.check_lyapunov(name, V, values)
        assert check.counterexample is None, values
        assert "not proof" in check.summary()
        assert words(name, values, starts=0)[-1] == "proved"


def test_climbing_finds_a_rise_in_a_sliver_of_the_region():
    """At R0 = 1.001, L rises only where S is within 0.1% of A/μ."""
    values = {"beta": 0.1125 * 1.001}
    check = js.check_lyapunov("seir-intervention", "q * E + (mu + q) * I", values, starts=16)
    assert check.counterexample["S"] > 1 / 0.15 / 1.001
    assert check.derivatives.max() < 0 < check.derivative


@pytest.mark.parametrize(
    ("V", "message"),
    [
        ("S - S_str", "Did you mean 'S_star'"),
        (3, "V must be a function"),
        (lambda y, p: np.log(y.S), "jax.numpy in place of numpy"),
        (lambda y, p: y.X, "unknown"),
        ("log(-1 - S)", "NaN or infinite all over"),
    ],
)
def test_a_function_that_cannot_be_used(V, message):
    with pytest.raises(js.InputError, match=message):
        js.check_lyapunov("seir-intervention", V)


def test_the_hypotheses_on_f():
    assert js.analyze("seir-intervention").zeta == pytest.approx(10, rel=1e-12)
    assert js.analyze("seir-intervention", {"alpha": 0}).hypotheses == {"H1": False, "H2": False}
    model = js.models.seir_intervention(lambda I, p: (2 + p.m * I) * jnp.exp(p.c * I), m=0, c=0.25)
    report = js.analyze(model, starts=0)
    assert (report.hypotheses, report.zeta) == ({"H1": True, "H2": True}, pytest.approx(4))
    assert report.r0 == pytest.approx(8 / 9)
    assert report.equilibria[0].certificate.family == "linear"
    report = js.analyze(model, {"m": 1, "c": 0}, starts=0)
    assert (report.hypotheses, report.zeta) == ({"H1": True, "H2": False}, None)
