"""Models with groups, stages, switches, pulses and stiffness, and values from a fit."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxseir as js


def test_groups_stages_switches_and_pulses(sketched):
    model = js.Model(
        compartments={"X": 100.0, "Y": 0.0, "Z": 0.0},
        parameters={"k": [0.1, 0.2]},
        flows={
            "leave": js.Flow("X", "Y", lambda t, y, p: p.k * y.X),
            "go_on": js.Flow("Y", "Z", lambda t, y, p: y.Y),
        },
        definitions={"everyone": lambda t, y, p: jnp.sum(y.X)},
        groups={"age": ["young", "old"]},
        stages={"Y": 2},
    )
    model = model.with_change("k", at=3, factor=0).with_pulse("X", "Z", fraction=0.5, at=8)
    values = {"k": {"old": "uniform(0.3, 0.4)", "young": 0.1}, "change1_at": "uniform(1, 5)"}
    study = js.ensemble(
        model,
        values | {"X": "uniform(90, 110)"},
        times=[0, 6, 10],
        n=4096,
        outputs=["X", "everyone"],
        measures=["total(X)", "total(everyone)", "total(leave)", "final(everyone)"],
        thresholds=["sum(X) > 200"],
    )
    assert list(study.varied) == ["k[old]", "change1_at", "X"]
    grid = (np.arange(400) + 0.5) / 400
    tau, k = 1 + 4 * grid[:, None, None], np.stack([0 * grid + 0.1, 0.3 + 0.1 * grid], -1)
    left = 100 * np.exp(-k * tau)
    np.testing.assert_allclose(
        study.mean("X")[1:], np.outer([1, 0.5], left.mean((0, 1))), rtol=1e-4
    )
    area = np.mean((100 - left) / k + left * (9 - tau), (0, 1)).sum()
    assert study.mean("total(X)") == pytest.approx(area, rel=1e-4)
    assert study.mean("total(everyone)") == pytest.approx(area, rel=1e-4)
    assert study.mean("total(leave)") == pytest.approx(200 - 2 * study.mean("final(everyone)"))
    np.testing.assert_allclose(study.quantile("sum(X)", 0.9), study.quantile("everyone", 0.9))
    assert study.quantile("X", [0.1, 0.9]).shape == (2, 3, 2)
    np.testing.assert_array_equal(study.chance("sum(X) > 200"), [0.5, 0, 0])
    frame = study.to_frame().query("output == 'X' and age == 'old' and time == 6")
    assert frame["mean"].item() == study.mean("X")[1, 1]
    assert len(study.plot("X").axes) == 1


def test_stiff_members_and_results_that_are_not_finite():
    model = js.Model.from_vector_field(
        lambda t, y, p: [p.k * (1 - y.x)],
        {"x": 0.0},
        {"k": 1.0},
        definitions={"root": lambda t, y, p: jnp.sqrt(p.k - 1)},
    )
    with pytest.warns(js.ResultWarning, match="1 failed: 'root' is NaN"):
        study = js.ensemble(model, {"k": [0.5, 2, 1e7]}, times=[0, 1], outputs=["x", "root"])
    assert (study.stiff, study.failed) == (1, 1)
    assert study.mean("x")[1] == pytest.approx(1 - np.exp(-2) / 2, rel=1e-6)


def test_members_from_a_fit(cli):
    model = js.load_model(
        {"compartments": {"I": 100}, "parameters": {"r": 0.1}, "equations": {"I": "r * I"}}
    )
    times = np.arange(5.0, 16)
    counts = np.random.default_rng(0).poisson(50 * np.exp(0.2 * (times - 4)))
    fit = js.fit(
        model,
        {"I": js.Counts(times, counts)},
        estimate=["r"],
        values={"I": 50},
        start=4,
        likelihood="poisson",
    )
    study = js.ensemble(fit, times=[20], n=20_000)
    np.testing.assert_allclose(study["I"][:, 0], 50 * np.exp(16 * study["r"]), rtol=1e-5)
    np.testing.assert_allclose(
        np.quantile(study["r"], [0.025, 0.975]), fit.intervals["r"], rtol=2e-3
    )
    assert len(np.unique(study["r"])) == 20_000
    assert js.ensemble(model, fit, times=[20], n=20_000, chunk_size=1).to_dict() == study.to_dict()
    doubled = js.ensemble(fit, {"I": 100}, times=[20], n=20_000)
    assert doubled.mean("I") == pytest.approx(2 * study.mean("I"))

    refits = fit.bootstrap(20)
    assert set(js.ensemble(refits, times=[20])["r"]) == set(refits["r"])
    fit.save("fit.json")
    code, out, _ = cli("ensemble", "--fit", "fit.json", "--until", 20, "--every", 16)
    assert code == 0 and "2 times from 4 to 20" in out
