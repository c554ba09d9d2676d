"""A jaxpr on the native back end alone, which raises where the verbs would turn to XLA."""

import jax
import numpy as np

from jaxseir.model.jaxprs import in_primitives
from jaxseir.runtime.backends import native


def run_jaxpr(jaxpr, members, shared=(), single=False):
    device = jax.devices("cpu")[0]
    program = native.compile(in_primitives(jaxpr), None, len(members), single, [device])
    assert program.backend == "native"
    assert (program.lanes == 1) == single
    results = [np.empty((len(members[0]), *each.shape), each.dtype) for each in jaxpr.out_avals]
    program.run(members, shared, results, device, lambda: None)
    return results


def natively(function, *members, single=False):
    """The function's results, for each row of the arrays."""
    with jax.enable_x64(True):
        rows = [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in members]
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*rows)
        results = run_jaxpr(jaxpr, members, single=single)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
