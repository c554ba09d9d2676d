import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseir as js
from jaxseir.formats import constant, expression
from jaxseir.model.switches import Switched

SIGNED = js.Model(
    "signed", {"x": 1.0, "z": 1.0}, {"a": 1.0}, bounds=dict.fromkeys("xza", (None, None))
)
PEOPLE = js.Model("people", {"x": 1.0, "z": 1.0}, {"a": 1.0})


def function(text, model=SIGNED):
    formula = expression(text, model, what="the test")
    return lambda x, z=0.0, a=0.0, t=0.0: formula(t, {"x": x, "z": z}, {"a": a})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 / 4.1", 1 / 4.1),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2 ** -1", 0.5),
        ("1 + 2 * 3^2 / 6 - 1", 3),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("−3 × 2 ÷ 4 · 1e−1", -0.15),
        ("3² + 2⁻¹", 9.5),
        ("1_000\u00a0+ .5 + 2.", 1002.5),
        ("-7 % 3 + 7 // 2", 5),
        ("1 if 1 ≤ 2 < 2 else 2 if not 0 and (0 or 3) else 4", 2),
        ("10 * (2 > 1)", 10),
        ("log(8, 2) + ln(exp(2)) + log10(100)", 7),
        ("min(3, 1, 2) + max([1, 5]) + sum([1, 2]) + clip(7, 0, 4)", 13),
        ("cos(pi) + sin(π / 2) + round(2.5) + abs(-1)", 4),
        ("interp(1.5, [1, 2], [10, 20]) + interp(9, [1, 2], [10, 20])", 35),
        ("steps(2, [1, 2, 3], [10, 20, 30]) + steps(0, [1, 2], [1, 2])", 21),
        ("sum([[1, 2], [3, 4]] @ [1, 0])", 4),
        ("0 / 0 + 0^0", 1),
    ],
)
def test_constants(text, value):
    assert constant(text, "x") == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x.__class__", "Attribute access"),
        ("__import__('os')", "cannot hold text"),
        ("open(1)", "unknown function 'open'"),
        ("exq(x)", "Did you mean 'exp'"),
        ("x[0]", r"need \[groups\]"),
        ("lambda: 1", "unexpected ':'"),
        ("2 x", r"\* missing"),
        ("a(1 - x)", "'a' is not a function"),
        ("x if z", "'else' is missing"),
        ("(x + 1", r"'\)' is missing"),
        ("x +", "value is missing"),
        ("", "value is missing"),
        ("0,5", "decimal mark"),
        ("exp(1, 2)", "takes 1 argument"),
        ("1 / 0", "infinity"),
        ("9^9^9^9", "infinity"),
        ("1e999", "infinity"),
        ("interp(x, [2, 1], [0, 0])", "must increase"),
        ("(" * 50 + "x" + ")" * 50, "limit of 40"),
        ("-" * 1000 + "x", "limit of 40"),
        ("x" + " * x" * 1000, "limit of 100"),
        ("x" + " + x" * 2000, "limit of 5,000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(js.InputError, match=message):
        function(text)


def test_a_long_sum_is_not_deep(x64):
    assert function(" + ".join(["x"] * 1000))(2.0) == 2000


@pytest.mark.parametrize(
    ("text", "point", "value", "derivatives"),
    [
        ("x / z", (0, 0, 0), 0, (0, 0, 0)),
        ("a * log(x) if x > 0 else z", (0, 2, 1), 2, (0, 1, 0)),
        ("z / x if x > 0 else 0", (0, 2, 0), 0, (0, 0, 0)),
        ("a if x < 5 else exp(-1000 * (x - 5))", (0, 0, 1), 1, (0, 0, 1)),
        ("sqrt(x - 1) if x > 1 else z", (0, 0, 0), 0, (0, 1, 0)),
        ("x / (1 + x^a)", (0, 0, 0.5), 0, (1, 0, 0)),
        ("x^a", (0, 0, 1), 0, (1, 0, 0)),
        ("x * sqrt(z)", (1, 0, 0), 0, (0, 1e30, 0)),
        ("x^a", (0, 0, 0.5), 0, (1e30, 0, 0)),
        ("x^1.5 + sqrt(a)", (0, 0, 0), 0, (0, 0, 0)),
        ("(x - 3)^a", (1, 0, 3), -8, (12, 0, -8 * math.log(2))),
        ("max(0, x) + min(z, 0)", (0, 0, 0), 0, (1, 1, 0)),
    ],
)
def test_derivatives_at_the_edges(x64, text, point, value, derivatives):
    f, point = function(text), tuple(map(float, point))
    both = jax.jit(lambda *p: (f(*p), jax.grad(f, (0, 1, 2))(*p), jax.jacfwd(f, (0, 1, 2))(*p)))
    found, reverse, forward = both(*point)
    assert found == value
    np.testing.assert_allclose([reverse, forward], [derivatives, derivatives])


def test_only_zero_over_zero_is_zero_and_only_a_dip_has_a_root(x64):
    assert function("x / z")(1.0, 0.0) == np.inf
    assert np.isnan(function("sqrt(x)")(-1.0))
    assert function("x^0.9", PEOPLE)(-1e-7) == 0


@pytest.mark.parametrize(
    "text",
    [
        "floor(t / a)",
        "clip((t - 1) / a, 0, 1)",
        "t % a < 1",
        "(t > 1 / a) / z if x > 0 else 0",
        "interp(t / a, [0, 1], [1, 2])",
        "steps(t, [0, a], [1, 2])",
    ],
)
def test_the_guards_do_not_hide_a_switch(x64, text):
    f, t = function(text), jnp.float64(0.5)
    switched = Switched(lambda t, y: f(y, y, 2.0, t), t, t)
    assert switched.first.size


def test_an_expression_can_read_flows_and_extra_names(x64):
    cost = expression("recovery + u^2", js.load_model("sir"), what="the cost", extra=["u"])
    assert cost(0.0, {"I": 10.0}, {"gamma": 0.5, "u": 3.0}) == 14
    assert cost == expression("recovery+u**2", js.load_model("sir"), what="", extra=["u"])


def random_text(rng, depth):
    """Text without full brackets, which Python reads as we should."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x", "z", "a", "t", "2.0", "0.5", "3.0", "1.5e0"])
    a, b, c = (random_text(rng, depth - 1) for _ in range(3))
    return rng.choice(
        [
            *(f"{a} {sign} {b}" for sign in ("+", "-", "*", "/", "**", "%")),
            *(f"{name}({a})" for name in ("exp", "log", "sqrt", "abs", "sin", "", "-")),
            f"-{a}",
            f"min({a}, {b})",
            f"max({a}, {b}, {c})",
            f"({a} if {b} < {c} else {c})",
            f"({a} if not {b} >= {c} or {a} < {b} <= {c} and {a} > 1 else {b})",
        ]
    )


def test_random_expressions_have_pythons_values(x64):
    rng, compared = random.Random(0), 0
    for _ in range(600):
        text = random_text(rng, 3)
        point = {name: rng.uniform(-1, 3) for name in "xzat"}
        try:
            expected = float(eval(text, {**vars(math), **point}))
            found = function(text.replace("**", rng.choice(["^", "**"])))(**point)
        except (ArithmeticError, ValueError, TypeError):  # undefined, in Python or as a constant
            continue
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12), (text, point)
        compared += 1
    assert compared > 350


def test_random_damage_gives_a_function_or_our_error():
    rng, refused = random.Random(1), 0
    scraps = [*"()[],.^*/-+<=@'\"_ 0eβ−²\\\n\0{}:", " if ", " else ", "not ", "sum(", "1e400"]
    for _ in range(3000):
        text = random_text(rng, 2)
        for _ in range(rng.randint(1, 3)):
            cut = rng.randrange(len(text) + 1)
            text = text[:cut] + rng.choice(scraps) + text[cut + rng.randint(0, 2) :]
        try:
            function(text)
        except js.InputError:
            refused += 1
    assert 2000 < refused < 3000


def test_the_logarithm_of_a_whole_power_is_whole_and_keeps_its_derivative():
    model = """
    parameters = { x = 1000 }
    compartments = { A = 0 }
    define = { common = "floor(log10(x))", based = "floor(log(x, 10))", smooth = "log10(x)" }
    equations = { A = "smooth + 20" }
    """
    x = np.append(10.0 ** np.arange(-15, 16), 999.999999)
    run = js.simulate(model, {"x": x}, times=[0, 1], outputs=["common", "based"])
    assert run["common"][:, 0].tolist() == run["based"][:, 0].tolist() == [*range(-15, 16), 2]
    slope = js.sensitivity(model, times=[0, 1], outputs="A", by="x").derivative("A", "x")[-1]
    assert slope == pytest.approx(1 / (1000 * np.log(10)))
