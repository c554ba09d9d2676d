import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxseir as js


def test_the_beta_at_which_r0_is_one():
    found = js.threshold("seir-intervention", "beta")
    assert found.value == pytest.approx(0.2 * 9 / 16, rel=1e-9)
    assert found.rising
    assert found.present_measure == pytest.approx(16 / 9)


def test_a_batch_with_far_thresholds_and_a_member_that_has_none():
    with pytest.warns(js.ResultWarning, match="1 of 4 members"):
        found = js.threshold("seir-intervention", "beta", values={"A": [1, 1e6, 1e-4, 0]})
    assert_allclose(found.value, [0.1125, 0.1125e-6, 1125, np.nan], rtol=1e-9)


def test_no_threshold_is_an_error_that_says_what_was_seen():
    with pytest.raises(js.SolveError, match=r"R0 lies between 1\.77778 and 1\.77778"):
        js.threshold("seir-intervention", "alpha")


def test_the_nearest_of_two_crossings():
    # R0 rises and falls with mu when recruitment keeps pace with it squared.
    model = js.models.seir_intervention(A=lambda p: 50 * p.mu**2)
    with pytest.warns(js.ResultWarning, match="more than one"):
        found = js.threshold(model, "mu")
    assert found.value == pytest.approx(np.roots([1, 0.25 - 1, 0.015]).min(), rel=1e-9)
    far = js.threshold(model, "mu", span=(0.2, 5))
    assert far.value == pytest.approx(np.roots([1, 0.25 - 1, 0.015]).max(), rel=1e-9)


def test_the_pulse_period_at_which_r_is_one():
    def field(t, y, p):
        return [0.02 - 0.02 * y.S - 1800 * y.S * y.I, 1800 * y.S * y.I - 100.02 * y.I]

    model = js.Model.from_vector_field(
        field,
        {"S": 0.05, "I": 1e-4},
        {},
        ["I"],
        new_infections={"I": lambda t, y, p: 1800 * y.S * y.I},
    ).with_pulse("S", None, fraction=0.5, every=2)
    assert js.threshold(model, "pulse1_every").value == pytest.approx(1.956944506, rel=1e-7)


def test_the_vaccination_share_at_which_the_peak_fits_the_beds():
    def peak(share):
        S, turning = 990 * (1 - share), 1000 / 3
        return 10 + S - turning * (1 + np.log(S / turning))

    model = js.load_model("sir").with_pulse("S", "R", fraction=0.1, at=0)
    found = js.threshold(model, "pulse1_fraction", "peak(I)", 100, times=[0, 300])
    assert found.value == pytest.approx(brentq(lambda v: peak(v) - 100, 0, 0.6), rel=1e-7)
    assert not found.rising


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("bta",), {}, "Did you mean 'beta'"),
        (("beta", "I", 5), {"times": [0, 9]}, "is a curve"),
        (("beta", "peak(I)"), {"times": [0, 9]}, "give the target"),
        (("beta", "peak(I)", 5), {}, "needs times"),
        (("beta",), {"span": (2, 1)}, "span must be"),
        (("beta",), {"span": (-1, 1)}, "negative"),
    ],
)
def test_bad_questions_are_refused(arguments, options, message):
    with pytest.raises(js.InputError, match=message):
        js.threshold("sir", *arguments, **options)
