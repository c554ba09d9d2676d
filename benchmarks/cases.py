"""`python cases.py NAME SIZE` prints the seconds and the peak gigabytes of one piece of work.

It uses only what the first release had, so that any release can run it. Imports are not timed.
"""

import resource
import sys
import time
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from workload import FIXED, GRIDS, INITIAL, TOLERANCE, draw, grouped

import jaxseir as js

DAYS = np.arange(366.0)
Work = Callable[[], object]


def groups(count: int) -> Work:
    model, members = grouped(count, 32768 // count if count < 100 else 128)
    tolerances = {"rtol": TOLERANCE, "atol": TOLERANCE}
    return lambda: js.simulate(model, members, times=GRIDS["weekly"], **tolerances)


def traced(order: int) -> Work:
    """A solve, or its gradient by β, for each of 32 members in turn."""
    jax.config.update("jax_enable_x64", True)

    def loss(beta: jax.Array, others: dict[str, jax.Array]) -> jax.Array:
        values = FIXED | INITIAL | others | {"beta": beta}
        asked = {"times": GRIDS["weekly"], "outputs": "I", "rtol": TOLERANCE, "atol": TOLERANCE}
        return js.pure.solve("seir-intervention", values, **asked)["I"].sum()

    members, function = draw(32), jax.grad(loss) if order else loss
    beta = members.pop("beta")
    each = jax.jit(lambda *rows: jax.lax.map(lambda row: function(*row), rows))
    return lambda: each(beta, members).block_until_ready()


def _new_model() -> js.Model:
    return js.load_model(
        """
        extends = "seirs"
        [parameters]
        caution = 20
        [flows]
        infection = { from = "S", to = "E", rate = "beta * S * I / (S + E + I + R + caution * I)" }
        """
    )


def simulate(_: int) -> Work:
    return lambda: js.simulate(_new_model(), times=DAYS)


def fit(_: int) -> Work:
    synthetic = np.random.default_rng(0).poisson(3 + 15 * np.exp(-(((DAYS[1:91] - 40) / 18) ** 2)))
    return lambda: js.fit(_new_model(), {"onset": synthetic}, ["beta", "I", "reporting"])


def analyze(_: int) -> Work:
    return lambda: js.analyze(_new_model())


def _first_run(tables: dict[str, object]) -> Work:
    return lambda: js.simulate(js.load_model(tables), times=DAYS)


def compartments(count: int) -> Work:
    """A ring of weakly linked SIR patches, with every compartment written out."""
    levels, flows, patches = {}, {}, count // 3
    for k in range(patches):
        levels |= {f"S{k}": 1e5, f"I{k}": 1, f"R{k}": 0}
        rate = f"0.3 * S{k} * (I{k} + 0.01 * I{(k + 1) % patches}) / 1e5"
        flows[f"infection{k}"] = {"from": f"S{k}", "to": f"I{k}", "rate": rate}
        flows[f"recovery{k}"] = {"from": f"I{k}", "to": f"R{k}", "rate": f"0.1 * I{k}"}
    return _first_run({"compartments": levels, "flows": flows})


def stages(count: int) -> Work:
    return _first_run({"extends": "seirs", "stages": dict.fromkeys("EIR", count // 3)})


def parameters(count: int) -> Work:
    shares = {f"share{k}": 0.3 / count for k in range(count)}
    rows = [" + ".join(list(shares)[k : k + 30]) for k in range(0, count, 30)]
    beta = " + ".join(f"({row})" for row in rows)
    return _first_run({"extends": "sir", "parameters": shares, "define": {"beta": beta}})


def changes(count: int) -> Work:
    """In Python, since a model file may have only 200."""
    sir = js.load_model("sir")
    one = sir.with_change("beta", at=0, factor=0.999).changes[0]
    every = [replace(one, at=365 * k / count) for k in range(count)]
    return lambda: js.simulate(replace(sir, changes=every), times=DAYS)


if __name__ == "__main__":
    name, size = sys.argv[1], int(sys.argv[2])
    _ = js.simulate, js.fit, js.analyze, js.pure.solve, jax.devices()
    work, seconds = globals()[name](size), []
    for _ in range(12 if name in ("groups", "traced") else 1):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(np.median(seconds[1:] or seconds), peak)
