from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.analysis.continuation.arclength import End

MODEL = Path(__file__).parents[2] / "examples" / "quadratic_incidence.toml"
TUBERCULOSIS = """
infected = ["E", "I"]
parameters = { beta = 8, p = 0.4 }
compartments = { S = 25000, E = 900, I = 100, T = 0 }
define.force = "beta * I / (S + E + I + T)"
new_infections.E = "force * (S + 0.9 * T)"
[equations]
S = "417 - force * S - 0.016 * S"
E = "force * (S + 0.9 * T - p * E) - 0.021 * E"
I = "p * force * E + 0.005 * E - 2.116 * I"
T = "2 * I - 0.9 * force * T - 0.016 * T"
"""


def points(found):
    return [(point.kind, *point.values.values()) for point in found.points]


def near(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def test_fold_and_hopf_curves_with_no_neutral_saddle():
    found = js.bifurcation_curves(MODEL, {"A": (4, 20), "q": (0.1, 9)})
    takens = "bogdanov-takens", near(5.163977795), near(7 / 15)
    assert points(found) == [takens, ("bautin", near(14.20093894), near(6.3))]
    fold, hopf = sorted(found.curves, key=lambda curve: curve.kind)
    assert_allclose(fold.values["A"], 4 * np.sqrt(fold.values["q"] + 1.2), 1e-9)
    assert_allclose(fold.values["q"][[0, -1]], [0.1, 9])
    A, q = hopf.values.values()
    assert_allclose(A, 4.48 / 2.4**0.5 + (1 + q) * 2.4**0.5, 1e-9)
    assert (q.min(), q.max(), hopf.ends) == (near(7 / 15), 9, (End.TAKENS, End.SPAN))
    assert np.array_equal(hopf.lyapunov_coefficient[1:] > 1e-9, q[1:] < 6.3 - 1e-6)
    assert found.to_frame().query("point == 'bautin'").q.item() == near(6.3)
    assert type(found).from_dict(found.to_dict()).summary() == found.summary()
    labels = [text.get_text() for text in found.plot().legends[0].texts]
    assert {"fold", "subcritical Hopf", "Bautin at (14.2009, 6.3)"} <= {*labels}


def test_reinfection_turns_the_threshold_backward():
    diagram = js.bifurcation(TUBERCULOSIS, "beta", (7, 10))
    _, point = diagram.points
    assert (point.value, point.r0, point.direction) == (near(8.8872), near(1), "backward")
    assert (point.a, point.b) == (near(1.675394608e-4), near(2.339728591e-3))
    endemic = diagram.branches[1]
    assert endemic.ends == (End.BOUNDARY, End.SPAN)
    assert_allclose(endemic.r0, endemic.values / 8.8872)
    assert_allclose(diagram.plot(against="r0").axes[0].dataLim.intervalx, [7 / 8.8872, 10 / 8.8872])

    found = js.bifurcation_curves(TUBERCULOSIS, {"beta": (7, 10), "p": (0.2, 0.4)})
    assert points(found) == [("cusp", near(8.8872), near(0.3224686909))]
    fold, threshold = sorted(found.curves, key=lambda curve: curve.kind)
    assert_allclose(threshold.values["beta"], 8.8872, 1e-10)
    assert fold.ends == (End.SPAN, End.BOUNDARY)
    assert fold.values["beta"][0] == near(diagram.points[0].value)


def test_the_cusp_of_the_spruce_budworm():
    model = js.Model.from_vector_field(
        lambda t, y, p: [p.r * y.x * (1 - y.x / p.k) - y.x**2 / (1 + y.x**2)],
        {"x": 1.0},
        {"r": 0.5, "k": 6.0},
    )
    found = js.bifurcation_curves(model, {"r": (0.5, 0.7), "k": (5, 7)})
    assert points(found) == [("cusp", near(27**0.5 / 8), near(27**0.5))]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--curves"], "needs --against"),
        (["--r0"], "needs --plot"),
        (["--against", "q", 1, 2, "--cycles"], "for one value"),
        (["--against", "q", 2, 1, "--curves"], "rising"),
        (["--against", "Q", 1, 2, "--curves"], "Did you mean 'q'"),
    ],
)
def test_bad_flags(cli, flags, message):
    code, _, error = cli("bifurcation", MODEL, "A", 4, 20, *flags)
    assert (code, message in error) == (2, True)
