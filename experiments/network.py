"""Can a neural network recover a transmission rate that varies in time, from daily cases alone?

The cases are synthetic: an SEIR outbreak whose β falls under a lockdown and partly returns, with
negative binomial noise. The network is an Equinox module, and is a parameter like any other.
"""

from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxseir as js

DAYS = np.arange(181.0)
DISPERSION = 40


def true_beta(t: jax.Array, p: object = None) -> jax.Array:
    return 0.42 - 0.3 * jax.nn.sigmoid((t - 45) / 4) + 0.17 * jax.nn.sigmoid((t - 105) / 8)


def seir(beta: Callable[..., jax.Array], **parameters: object) -> js.Model:
    return js.Model(
        "seir",
        {"S": 2e6, "E": 0, "I": 50, "R": 0},
        parameters,
        ["E", "I"],
        {
            "infection": js.Flow("S", "E", lambda t, y, p: y.beta * y.S * y.I / 2e6),
            "onset": js.Flow("E", "I", lambda t, y, p: y.E / 3),
            "recovery": js.Flow("I", "R", lambda t, y, p: y.I / 5),
        },
        definitions={"beta": lambda t, y, p: beta(t, p)},
    )


def run(out: Path, data: Path | None) -> None:
    mean = js.simulate(seir(true_beta), times=DAYS, outputs="onset")["onset"][1:]
    cases = np.random.default_rng(0).negative_binomial(DISPERSION, 1 / (1 + mean / DISPERSION))

    network = eqx.nn.MLP("scalar", "scalar", 12, 2, jnp.tanh, key=jax.random.key(0))
    model = seir(lambda t, p: 0.25 * jnp.exp(p.network(t / 30 - 3)), network=network)
    # The prior is weight decay, which keeps the curve smooth.
    priors = {"network": "normal(0, 0.7)"}
    fit = js.fit(model, {"onset": js.Counts(DAYS[1:], cases)}, "network", start=0, priors=priors)
    print(fit)

    fitted = js.simulate(
        model, {"network": fit.estimates["network"]}, times=DAYS, outputs=["beta", "onset"]
    )
    truth = np.asarray(true_beta(DAYS))
    error = np.abs(fitted["beta"] / truth - 1)[7:-7]
    print(f"Outside the first and last weeks, β is off by {np.median(error):.1%} on the median day")
    print(f"and by {error.max():.1%} at most.")

    figure = Figure((7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(DAYS[1:], cases, ".", color="gray", label="synthetic cases")
    top.plot(DAYS[1:], fitted["onset"][1:], label="fit")
    bottom.plot(DAYS, truth, "--", color="gray", label="truth")
    bottom.plot(DAYS, fitted["beta"], label="network")
    top.set(ylabel="cases a day", yscale="log")
    bottom.set(xlabel="day", ylabel="β")
    for axes in (top, bottom):
        axes.legend(frameon=False)
    figure.savefig(out / "network.png", dpi=90)
