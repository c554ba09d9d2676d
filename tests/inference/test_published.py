"""Real outbreaks, fitted with no starting values, against answers that SciPy found."""

import json

import pytest
from pytest import approx

import jaxseir as js
from experiments import outbreaks


@pytest.fixture(scope="module")
def influenza(data):
    return outbreaks.influenza(data)


def test_san_francisco(influenza):
    known = {"beta": 1.367435e-6, "alpha": 2.1077e-11, "I": 97.34}
    known |= {"reporting": 0.052861, "dispersion": 11.460}
    assert influenza.estimates == approx(known, rel=1e-3, abs=0)
    assert influenza.log_likelihood == approx(-332.91396, abs=1e-4)
    assert influenza.aic == approx(2 * 5 + 2 * 332.91396, abs=1e-3)
    assert influenza.r0 == approx(3.084, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "ends"), [("alpha", (8.40e-12, 3.527e-11)), ("beta", (1.2889e-6, 1.4486e-6))]
)
def test_san_franciscos_profiles(influenza, name, ends):
    assert influenza.profile(name).interval == approx(ends, rel=2e-3, abs=0)


def test_san_francisco_needs_alpha(influenza):
    test = influenza.test("alpha")
    assert test.log_likelihood == approx(-338.3392, abs=2e-3)
    # Half of the χ² tail beyond 10.85, since 0 is a bound.
    assert test.on_bound and test.p_value == approx(4.938e-4, rel=5e-3)


def test_san_francisco_from_the_command_line(data, cli, tmp_path):
    flags = (
        "--value cases --observe onset --set A=0 --set mu=0 --set delta=0 --set S=550000 --set E=0 "
        "--set q=1/1.9 --set gamma=1/4.1 --estimate beta,alpha,I,reporting --plot fit.png --json"
    )
    file = data / "outbreaks/flu_sanfrancisco_1918.csv"
    code, out, _ = cli("fit", "seir-intervention", file, *flags.split())
    assert code == 0
    assert json.loads(out)["result"]["log_likelihood"] == approx(-332.91396, abs=1e-4)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_baltimore_puts_alpha_on_its_bound(data):
    fit = outbreaks.influenza(data, "baltimore", 600_000)
    assert fit.log_likelihood == approx(-369.4564, abs=2e-3)
    assert fit.estimates["alpha"] == 0 == fit.intervals["alpha"][0] < fit.intervals["alpha"][1]
    assert any("alpha is on its lower bound" in warning for warning in fit.warnings)
    assert fit.test("alpha").p_value == 1


@pytest.mark.parametrize(
    ("country", "r0", "log_likelihood"),
    [
        ("Guinea", 1.5065, -478.305),
        ("SierraLeone", 2.5341, -274.407),
        ("Liberia", 1.5858, -190.257),
    ],
)
def test_ebola_in_west_africa(data, country, r0, log_likelihood):
    fit = outbreaks.west_africa(data, country)
    assert fit.log_likelihood == approx(log_likelihood, abs=2e-3)
    assert fit.r0 == approx(r0, rel=1e-3)


def test_ebola_in_the_congo(data):
    fit = outbreaks.congo(data)
    assert fit.log_likelihood == approx(-76.261, abs=2e-3)
    found = fit.r0, fit.estimates["k"], fit.estimates["tau"]
    assert found == approx((5.1536, 0.12391, 14.29), rel=2e-3)


def test_the_boarding_schools_posterior(data):
    counts = js.read_counts(data / "outbreaks/flu_boarding_school_1978.csv", value="in_bed")
    fit = js.fit("sir", {"I": counts}, ["beta", "gamma"], {"S": 762, "I": 1})
    priors = {"beta": "lognormal(2, 0.5)", "gamma": "lognormal(0.4, 0.5)"}
    posterior = fit.posterior(priors | {"dispersion": "lognormal(10, 1)"})
    by_quadrature = {"beta": (1.7309, 0.0502), "gamma": (0.5345, 0.0419), "R0": (3.257, 0.263)}
    for name, (mean, sd) in by_quadrature.items():
        assert posterior.mean[name] == approx(mean, abs=3 * sd / posterior.ess[name] ** 0.5)
        assert posterior.sd[name] == approx(sd, rel=0.08)
        assert posterior.rhat[name] < 1.01
    assert posterior.divergences == 0
    assert posterior.to_arviz().posterior["beta"].shape == (4, 1000)
    assert posterior.derived("beta / gamma") == approx(posterior["R0"])
    with pytest.raises(js.InputError, match="no density within its bounds"):
        fit.posterior({"beta": "uniform(-2, -1)"})
