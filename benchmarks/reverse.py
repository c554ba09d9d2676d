"""A gradient by 200 inputs in reverse mode, as a multiple of the solve that it differentiates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxseir as js
from benchmarks.timing import Finding, race, ratio
from jaxseir.model.names import Names

TIMES = np.arange(0.0, 401, 2)
CALLS = 20


def run(quick: bool) -> list[Finding]:
    rng = np.random.default_rng(0)
    ages = {"groups": {"age": [f"age{k}" for k in range(15)]}}
    models = {
        "β in 200 pieces": _seir(_in_pieces, rng.uniform(0.25, 0.35, 200)),
        "225 contact rates": _seir(lambda t, y, p: p.x @ y.I, rng.uniform(0, 0.04, (15, 15)), ages),
        "a network's 200 weights": _seir(_network, rng.normal(size=(4, 50))),
    }
    with jax.enable_x64(True):
        return [_finding(name, model, 1 if quick else 15) for name, model in models.items()]


def _finding(name: str, model: js.Model, rounds: int) -> Finding:
    def loss(x: jax.Array) -> jax.Array:
        run = js.pure.solve(model, {"x": x}, times=TIMES, outputs="onset", reverse=True)
        return jnp.sum(jnp.log1p(run["onset"]) ** 2)

    def repeated(function: Callable[[jax.Array], jax.Array]) -> Callable[[], object]:
        return lambda: [function(x).block_until_ready() for _ in range(CALLS)]

    x, solve, gradient = jnp.asarray(model.parameters["x"]), jax.jit(loss), jax.jit(jax.grad(loss))
    seconds = race({"solve": repeated(solve), "gradient": repeated(gradient)}, rounds)
    step = 1e-6 * np.random.default_rng(1).normal(size=x.shape)
    error = abs((solve(x + step) - solve(x - step)) / 2 / np.sum(gradient(x) * step) - 1)
    ours, plain = (np.median(seconds[key]) / CALLS * 1e3 for key in ("gradient", "solve"))
    return Finding(
        f"gradient by {name}",
        "time over one solve's",
        *ratio(seconds["gradient"], seconds["solve"]),
        target=8,
        at_most=True,
        detail=f"{ours:.2f} against {plain:.2f} ms; it is {error:.0e} from central differences",
    )


def _in_pieces(t: jax.Array, y: Names, p: Names) -> jax.Array:
    return p.x[jnp.searchsorted(TIMES[1:-1], t, "right")] * y.I


def _network(t: jax.Array, y: Names, p: Names) -> jax.Array:
    by_time, by_prevalence, bias, out = p.x
    hidden = jnp.tanh(by_time * t / 200 + by_prevalence * y.I / 1e5 + bias)
    return 0.3 * jnp.exp(hidden @ out / 20) * y.I


def _seir(contacts: Callable[..., jax.Array], x: np.ndarray, more: dict | None = None) -> js.Model:
    flows = {
        "infection": js.Flow("S", "E", lambda t, y, p: contacts(t, y, p) * y.S / 1e6),
        "onset": js.Flow("E", "I", lambda t, y, p: y.E / 3),
        "recovery": js.Flow("I", "R", lambda t, y, p: y.I / 5),
    }
    people, free = {"S": 1e6, "E": 0, "I": 100, "R": 0}, {"x": (None, None)}
    return js.Model("seir", people, {"x": x}, ["E", "I"], flows, bounds=free, **more or {})
