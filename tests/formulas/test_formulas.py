"""Formulas against published ones, and the checks and limits that guard them."""

import json
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import jaxseir as js
from jaxseir.analysis.symbolic import reproduction
from jaxseir.analysis.symbolic.limits import OutOfTime, within
from jaxseir.analysis.symbolic.polynomials import powers
from jaxseir.analysis.symbolic.scalars import constant, rational
from jaxseir.analysis.symbolic.translation import translate

# Hartley, Morris and Smith (2006).
CHOLERA = """
infected = ["I", "BH", "BL"]
compartments = { S = "N - 1", I = 1, BH = 0, BL = 0 }
[parameters]
N = 10000
bL = "1.5 / 7"
bH = "1.5 / 7"
kL = 1e6
kH = "1e6 / 700"
b = "1 / (30 * 365)"
chi = 4.8
xi = 10
dL = "1 / 30"
gamma = 0.2
[flows]
birth = { to = "S", rate = "b * N" }
infection = { from = "S", to = "I", rate = "bL * S * BL / (kL + BL) + bH * S * BH / (kH + BH)" }
removal = { from = "I", rate = "(gamma + b) * I" }
death = { from = "S", rate = "b * S" }
shedding = { to = "BH", rate = "xi * I" }
ageing = { from = "BH", to = "BL", rate = "chi * BH" }
decay = { from = "BL", rate = "dL * BL" }
"""
# Castillo-Chavez and Feng (1997).
TWO_STRAINS = """
infected = ["L1", "I1", "L2", "I2"]
compartments = { S = 19000, L1 = 9000, I1 = 1000, L2 = 500, I2 = 250, T = 250 }
define = { first = "I1 / N", second = "bs * I2 / N" }
new_infections = { L1 = "(b1 * S + b2 * T) * first", L2 = "(S + L1 + T) * second" }
[parameters]
N = 30000
b1 = 13
b2 = 13
bs = 0.029
mu = 0.0143
k1 = 0.5
k2 = 1
r1 = 2
r2 = 1
p = 0.4
q = 0.1
[equations]
S = "mu * N - (b1 * first + second + mu) * S"
L1 = "(b1 * S + b2 * T) * first + p * r2 * I1 - (second + mu + k1 + r1) * L1"
I1 = "k1 * L1 - (mu + r2) * I1"
L2 = "(S + L1 + T) * second + q * r2 * I1 - (mu + k2) * L2"
I2 = "k2 * L2 - mu * I2"
T = "r1 * L1 + (1 - p - q) * r2 * I1 - (b2 * first + second + mu) * T"
"""
LEAKY = """
infected = ["I"]
parameters = { beta = 5, sigma = 0.1, gamma = 1, mu = 0.01, phi = 0.5, theta = 0.01, b = 0.01 }
compartments = { S = 0.99, I = 0.01, V = 0 }
new_infections.I = "beta * (S + sigma * V) * I"
[equations]
S = "b * (S + I + V) - beta * S * I - (mu + phi) * S + gamma * I + theta * V"
I = "beta * (S + sigma * V) * I - (mu + gamma) * I"
V = "phi * S - sigma * beta * V * I - (mu + theta) * V"
"""


def written(text, found):
    return sp.sympify(text, {k: sp.Symbol(k) for k in (*found.values, *found.equations)})


def same(formula, text, found):
    return sp.cancel(formula - written(text, found)) == 0


def value(formula, found):
    return float(formula.subs({sp.Symbol(k): v for k, v in found.values.items()}))


def open_model(incidence, extra=""):
    return f"""
    infected = ["I"]
    parameters = {{ beta = 2, gamma = 0.5, mu = 0.1, c = 0.3 }}
    compartments = {{ S = 0.9, I = 0.1 }}
    flows.birth = {{ to = "S", rate = "mu" }}
    flows.death = {{ from = "S", rate = "mu * S" }}
    flows.removal = {{ from = "I", rate = "(mu + gamma) * I" }}
    flows.infection = {{ from = "S", to = "I", rate = "{incidence}" }}
    {extra}"""


def test_cholera_has_a_term_for_each_route():
    found = js.formulas(CHOLERA)
    assert found.r0 == written("xi*N/(gamma + b) * (bH/(kH*chi) + bL/(kL*dL))", found)
    assert value(found.r0, found) == pytest.approx(18.83068723, rel=1e-8)
    assert value(found.elasticities["bH"], found) == pytest.approx(0.8293839, abs=1e-7)
    assert value(found.elasticities["gamma"], found) == pytest.approx(-0.9995436, abs=1e-7)
    assert found.disease_free == {"S": sp.Symbol("N"), "I": 0, "BH": 0, "BL": 0}
    assert sp.degree(found.polynomial, sp.Symbol("I")) == 2
    assert same(found.endemic["BL"], "xi*I/dL", found)

    again = type(found).from_dict(json.loads(json.dumps(found.to_dict())))
    assert (again.r0, again.V, again.endemic) == (found.r0, found.V, found.endemic)
    assert again.latex() == found.latex()


def test_two_strains_have_a_number_each():
    found = js.formulas(TWO_STRAINS, endemic=False)
    first = written("b1*k1/((mu + k1 + r1)*(mu + r2) - k1*p*r2)", found)
    second = written("bs*k2/(mu*(mu + k2))", found)
    assert isinstance(found.r0, sp.Max) and {*found.r0.args} == {first, second}
    assert value(first, found) == pytest.approx(found.r0_value) == pytest.approx(2.765657944)
    assert value(second, found) == pytest.approx(1.999380881)
    assert [value(found.elasticities[name], found) for name in ("b1", "bs")] == [1, 0]


def test_the_papers_endemic_states_are_written_as_they_write_them():
    found = js.formulas("seir-intervention")
    assert "I_star = 2*mu*(R0 - 1)/(beta + sqrt(beta^2 + 4*mu^2*alpha*(R0 - 1)))" in str(found)
    assert r"\frac{dE}{dt} &= \frac{\beta S I}{1 + \alpha I^{2}} - (\mu + q) E" in found.latex()
    levels = [value(level, found) for level in found.endemic.values()]
    assert levels == pytest.approx([3.7626499695, 1.7424100183, 0.5808033394, 0.3872022263])

    found = js.formulas("seir-ratio")
    assert same(found.r0, "k*q/((mu + q)*(mu + delta + gamma))", found)
    assert "x_star = ((R0 - 1)/alpha)^(1/h)" in str(found) and "l = 1" in found.notes[0]
    assert value(found.endemic["I"], found) == pytest.approx(1.1681342092)


def test_a_backward_bifurcation_leaves_a_polynomial_and_births_equal_deaths():
    found = js.formulas(LEAKY)
    polynomial = sp.Poly(found.polynomial.subs(found.values), sp.Symbol("I"))
    assert sorted(polynomial.nroots()) == pytest.approx([0.1336515933, 0.5243484067])
    assert any("b = mu" in note for note in found.notes)


def test_groups_stages_and_changes():
    found = js.formulas(
        """
        infected = ["I"]
        groups.age = ["young", "65+"]
        parameters = { q = 0.05, gamma = "1 / days", days = 4, C = [[8, 4], [1, 5]], tau = 9 }
        compartments = { S = [0.2, 0.8], I = { value = [0, 0], stages = 2 } }
        flows.infection = { from = "S", to = "I", rate = "q * S * (C @ (I / [0.2, 0.8]))" }
        flows.recovery = { from = "I", rate = "gamma * I" }
        changes = [{ name = "q", at = "tau", factor = 0.5 }]
        """,
        at=10,
    )
    assert [*found.equations][-2:] == ["I.2[young]", "I.2[65+]"]
    assert value(found.r0, found) == pytest.approx(0.9) and found.elasticities["days"] == 1
    assert any("tau <= 10" in note or "10 >= tau" in note for note in found.notes)
    assert found.endemic is None and "none" in found.missing["endemic"]


def test_a_delay_is_written_out_and_an_equation_that_is_no_polynomial_is_kept():
    found = js.formulas(open_model("beta * exp(-3 * delay(I, c)) * S * I"))
    assert "exp(-3*I(t - c))" in str(found)
    root = sp.nsolve(found.polynomial.subs(found.values), 0.1)
    S = value(found.endemic["S"].subs("I", root), found)
    assert (0.1 * (1 - S), 2 * np.exp(-3 * float(root)) * S) == pytest.approx((0.6 * root, 0.6))


def test_a_wrong_formula_is_never_shown(monkeypatch):
    right = reproduction.Generation.thresholds
    # The same at the model's own values, and wrong at any others.
    wrong = 2 / sp.Symbol("beta", positive=True)
    monkeypatch.setattr(reproduction.Generation, "thresholds", lambda x: [right(x)[0] * wrong])
    found = js.formulas(open_model("beta * S * I"), endemic=False)
    assert found.F.tolist() == [[sp.Symbol("beta")]] and found.r0 is None
    assert "does not match" in found.missing["r0"]
    with pytest.raises(js.InputError, match="r0 has no formula"):
        found.latex("r0")


def test_a_part_that_takes_too_long_is_named_and_the_rest_is_given():
    found = js.formulas(open_model("beta * S * I * (1 + c * I + mu * S)^60"), time_limit=1)
    assert same(found.r0, "beta*(1 + mu)**60/(mu + gamma)", found)
    assert found.endemic is None and "time limit of 1 s" in found.missing["endemic"]


DOUBLING = "".join(f"define.d{k + 1} = '(d{k} + c) / (1 + d{k})'\n" for k in range(40))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (open_model("beta * S * I * d40", "define.d0 = 'S'\n" + DOUBLING), {}, "5,000 symbols"),
        (open_model("beta * S * I * (1 + c)^1e9"), {}, "too high"),
        (open_model("beta * S * I", f"groups.age = {[*map(str, range(31))]}"), {}, "at most 60"),
        ("sir", {"values": {"beta": [1, 2]}}, "one set of values"),
        ("sir", {"time_limit": 1e6}, "time_limit"),
    ],
    ids=["length", "power", "states", "batch", "limit"],
)
def test_what_is_past_a_limit_is_refused(model, options, message):
    with pytest.raises(js.InputError, match=message):
        js.formulas(model, **options)


def test_the_time_limit_stops_sympy_on_any_thread():
    stopped = []

    def work():
        try:
            within(0.1, lambda: within(100, lambda: sp.expand(sum(sp.symbols("x:12")) ** 40)))
        except OutOfTime:
            stopped.append(within(1, lambda: "and goes on"))
            time.sleep(0.1)  # No late interrupt may follow.
            stopped.append("safely")

    (thread := threading.Thread(target=work, daemon=True)).start()
    thread.join(60)
    assert stopped == ["and goes on", "safely"]


def test_a_python_model_is_translated_from_its_jaxpr():
    def field(t, y, p):
        levels = y[:]
        rate = jax.lax.cond(t < 5, lambda: p.beta, lambda: p.beta / 3) * jax.nn.relu(y.S)
        moved = jnp.zeros(2).at[jnp.array([1, 0])].add(jnp.array([1.0, -1]) * rate * y.I)
        return moved - jnp.array([[0, 0], [0, 0.1]]) @ levels + js.share(y.I, jnp.sum(levels))

    model = js.Model.from_vector_field(field, {"S": 1, "I": 0}, {"beta": 1 / 7.4})
    found = translate(model, at=6, exact=True)
    S, I = found.states
    assert found.field[I] == sp.Rational(5, 111) * S * I - I / 10 + I / (S + I)
    assert (rational(0.1 + 0.2), constant(2 * np.pi / 365)) == (sp.Rational(3, 10), 2 * sp.pi / 365)


def test_factors_are_those_of_sympy():
    random, symbols = np.random.default_rng(0), sp.symbols("a:e")

    def polynomial():
        return sum(int(random.integers(-3, 4)) * sp.prod(random.choice(symbols, 2)) for _ in "123")

    for _ in range(12):
        whole = sp.expand(polynomial() * polynomial() * (polynomial() + 1) / 6)
        found = powers(whole)
        assert sp.expand(sp.prod(x**n for x, n in found.items())) == whole
        count = sum(n for x, n in found.items() if not x.is_number)
        assert count == sum(n for _, n in sp.factor_list(whole)[1])
