"""Proofs of global stability for models that jaxseir has never seen."""

import numpy as np
import pytest

import jaxseir as js
from jaxseir.analysis.proofs import exact, search

SIR = {"S>I": "beta * S * I", "I>R": "gamma * I"}
SEIR = {"S>E": "beta * S * I", "E>I": "sigma * E", "I>R": "gamma * I"}
STANDARD = SEIR | {"S>E": "beta * S * I / (S + E + I + R)"}
STAGED = {"S>A": "beta * S * (A + 0.3 * B + 2 * C)", "A>B": "A", "B>C": "gamma * B", "B>A": "B / 9"}
VECTOR = {"S>I": "beta * S * V / (S + I + R)", "I>R": "gamma * I", ">U": "3 * mu"}
VECTOR |= {"U>V": "U * I / (S + I + R)"}
WATER = {"S>I": "beta * S * (I + W / (2 + W))", "I>R": "gamma * I", ">W": "5 * I", "W>": "W"}


def model_of(moves, births="mu", **more):
    """With births into S, and deaths from every compartment."""
    ends = [key.split(">") for key in moves]
    names = [*dict.fromkeys(name for pair in ends for name in pair if name)]
    flows = {"birth": {"to": "S", "rate": births}}
    flows |= {f"death_{name}": {"from": name, "rate": f"mu * {name}"} for name in names}
    for (source, target), rate in zip(ends, moves.values(), strict=True):
        flow = {"from": source, "to": target, "rate": rate}
        flows[f"{source}_to_{target}"] = {key: text for key, text in flow.items() if text}
    return js.load_model(
        {
            "infected": [name for name in names if name not in "SRUP"],
            "parameters": {"beta": 3.0, "gamma": 0.5, "sigma": 0.7, "mu": 0.05, "x": 0.2},
            "compartments": {name: 0.9 if name in "SU" else 0.05 for name in names},
            "flows": flows,
        }
        | more
    )


def attractor(model, values=None):
    (point,) = [p for p in js.analyze(model, values, starts=0).equilibria if p.stable]
    return point


@pytest.mark.parametrize(
    ("moves", "more", "family"),
    [
        (SIR | {"I>": "x * I"}, {}, "Volterra"),
        (SEIR, {"stages": {"E": 2, "I": 3}}, "Volterra"),
        (STANDARD, {}, "Volterra"),
        (STANDARD, {"births": "mu * (S + E + I + R)"}, "Volterra"),
        (STAGED, {}, "Volterra"),
        (VECTOR, {}, "Volterra"),
        (WATER, {}, "Volterra"),
        (SIR | {"R>S": "x * R"}, {}, "Goh"),
    ],
    ids=["SIR", "Erlang", "standard", "conserved", "staged", "vector", "water", "SIRS"],
)
def test_classic_models_are_proved_on_both_sides_of_the_threshold(moves, more, family):
    model = model_of(moves, **more)
    endemic, free = attractor(model), attractor(model, {"beta": 0.005})
    assert (endemic.kind, endemic.global_stability) == ("endemic", "proved")
    assert (free.kind, free.global_stability) == ("disease-free", "proved")
    assert (endemic.certificate.family, free.certificate.family) == (family, "linear")


def test_the_weights_are_those_of_the_literature_and_the_function_falls():
    """Korobeinikov and Maini (2004) weigh S, E and I by 1, 1 and (σ + μ)/σ."""
    model = model_of(STANDARD)
    report = js.analyze(model, starts=0)
    certificate = report.equilibria[1].certificate
    assert certificate.weights == pytest.approx({"S": 1, "E": 1, "I": 0.75 / 0.7}, rel=1e-12)
    assert certificate.function in report.summary() and r"\ln" in certificate.latex()
    on_the_limit = {"total": (1, 1)}
    assert (
        js.check_lyapunov(model, certificate.function, region=on_the_limit).counterexample is None
    )
    stored = type(report).from_dict(report.to_dict()).equilibria[1].certificate
    assert stored.summary() == certificate.summary()


def test_groups_that_mix_are_proved_though_the_equilibrium_is_irrational():
    moves = SEIR | {"S>E": "beta * S * (C @ I)"}
    parameters = {"beta": 1, "gamma": 0.5, "sigma": 0.7, "mu": 0.05, "C": [[3, 1], [0.4, 2]]}
    model = model_of(moves, groups={"age": ["young", "old"]}, parameters=parameters)
    assert attractor(model).global_stability == "proved"


def test_equations_that_leave_out_the_susceptible_are_proved_within_their_limits():
    for values, region in (({}, "within 1 - V ≥ 0 and 1 - I ≥ 0"), ({"m": 0.1}, "every start")):
        point = attractor("examples/vector_host.toml", values)
        assert point.certificate.region.endswith(region)
        check = js.check_lyapunov("examples/vector_host.toml", point.certificate.function, values)
        assert check.counterexample is None


def test_the_stronger_strain_is_proved_to_win():
    point = attractor(model_of(SIR | {"S>J": "2 * S * J", "J>R": "gamma * J"}))
    assert (point.absent, point.global_stability) == (("J",), "proved")
    assert point.certificate.region == "every start with I above 0"


def test_no_proof_is_found_beside_another_attractor(leaky, quadratic):
    """The search is called by itself, as a report would refute these before it."""
    for model, values, region in ((leaky, {}, {"I + V": 1}), (quadratic, {"A": 12}, None)):
        report = js.analyze(model, values, region=region, starts=0)
        system, stable = report._region().system, [p for p in report.equilibria if p.stable]
        assert len(stable) == 2
        assert [search.prove(report._region(), system.from_values(p.state)) for p in stable] == [
            None
        ] * 2


def test_a_branch_at_an_empty_state_is_not_lost_in_translation():
    """P is empty for ever, and so transmission is high. With any P at all it would be low."""
    model = model_of(SIR | {"S>I": "(0.1 if P > 0 else beta) * S * I", "P>": "P"})
    report = js.analyze(model, {"P": 0}, starts=0)
    system = report._region().system
    assert search.prove(report._region(), system.disease_free) is None


def test_no_proof_of_a_random_model_is_refuted_by_simulation():
    """One model with every complication, of which each draw keeps a few."""
    extras = {
        "R>S": "a * R",
        "I>S": "b * I",
        "S>P": "c * S",
        "P>E": "d * beta * P * I / 4",
        "R>E": "e * beta * R * I * 2",
        "I>": "f * I",
        "R>I": "g * R / 9",
        "S>I": "h * 9 * S * I^2",
    }
    moves = SEIR | extras | {"I>R": "gamma * I + k * 5 * I / (1 + 30 * I)"}
    moves["E>I"] = "sigma * E + m * 30 * E * I"
    switches = dict.fromkeys("abcdefghkm", 1.0)
    model = model_of(
        moves, parameters={"beta": 3, "gamma": 0.5, "sigma": 0.7, "mu": 0.05} | switches
    )
    random, proved, others = np.random.default_rng(0), 0, 0
    for _ in range(20):
        values = {k: round(random.random(), 2) * (random.random() < 0.2) for k in switches}
        values["beta"] = round(10 ** random.uniform(-1, 1), 2)
        report = js.analyze(model, values, starts=0)
        system = report._region().system
        starts = dict(zip(system.labels, 10 ** random.uniform(-3, 0.3, (5, 64)), strict=True))
        run = js.simulate(model, values | starts, times=[0, 2e4])
        ends = np.stack([run[name][:, -1] for name in system.labels], 1)
        for state in (system.from_values(point.state) for point in report.equilibria):
            attracts = np.allclose(ends, state, rtol=1e-3, atol=1e-6)
            certificate = search.prove(report._region(), state)
            assert attracts or certificate is None, values
            proved, others = proved + bool(certificate), others + (not attracts)
    assert proved >= 5 and others >= 5


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_rouths_table_agrees_with_the_eigenvalues(size):
    import sympy

    random = np.random.default_rng(size)
    for matrix in random.integers(-3, 3, (40, size, size)) - np.eye(size, dtype=int):
        stable = np.linalg.eigvals(matrix).real.max() < -1e-4
        assert exact.is_hurwitz(sympy.Matrix(matrix)) == stable
