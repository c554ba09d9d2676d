"""Random programs, natively and in plain JAX. `JAXSEIR_TEST_ROUNDS` asks for more of them."""

import os
from functools import cache

import jax
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose, assert_array_equal

from jaxseir.integrate.sliding import only_if
from jaxseir.model.jaxprs import equations
from jaxseir.runtime.backends.native import lowering, passes
from tests.backends.programs import ROUND, random_program
from tests.backends.running import natively, run_jaxpr

pytestmark = pytest.mark.usefixtures("x64")
SEEDS = range(ROUND * int(os.environ.get("JAXSEIR_TEST_ROUNDS", 2)))
MEMBERS = 19


@cache
def traced(seed):
    function, members, shared = random_program(seed, MEMBERS)
    trace = jax.make_jaxpr(function, return_shape=True)
    jaxpr, (exact, _) = trace(*(each[0] for each in members), *shared)
    return jaxpr, len(exact), members, shared


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program_gives_what_jax_does(seed):
    jaxpr, exact, members, shared = traced(seed)
    reference = jax.jit(jaxpr_as_fun(jaxpr))
    rows = [reference(*row, *shared) for row in zip(*members, strict=True)]
    for single in (False, True):
        for at, found in enumerate(run_jaxpr(jaxpr, members, shared, single)):
            expected, where = np.stack([row[at] for row in rows]), f"result {at}, {single=}"
            if at < exact:
                assert_array_equal(found, expected, where, strict=True)
            else:
                tolerance = 1e-5 if found.dtype == np.float32 else 1e-11
                assert_allclose(found, expected, tolerance, tolerance, err_msg=where)


def test_the_programs_have_every_primitive():
    used = {each.primitive.name for seed in SEEDS for each, _ in equations(traced(seed)[0])}
    # JAX means to drop `empty2`, and has no public function for it. The next test runs it.
    assert set(lowering.RULES) - used == {"empty2"}


def test_the_gradient_of_a_branch_which_leaves_an_array_unset():
    gradient = jax.grad(lambda x: jax.lax.cond(x > 0, jax.numpy.sin, lambda x: 2 * x, x))
    assert_allclose(natively(gradient, np.array([1.0, -1.0])), [np.cos(1), 2], rtol=1e-14)


def test_the_programs_reach_each_way_to_compile():
    graphs = [lowering.lower(traced(seed)[0]) for seed in SEEDS]
    for graph in graphs:
        passes.optimise(graph, [True] * 4 + [False] * 2)
    operations = [each for graph in graphs for each in graph.everywhere()]
    diverging = {each.name for each in operations if each.outputs[0].varying}
    assert {"while", "scan", "cond", "call"} <= diverging
    for fact in ("fused", "captured", "varying"):
        assert {getattr(each.outputs[0], fact) for each in operations} == {False, True}


def test_a_branch_that_any_entry_of_an_inner_vmap_asks_for():
    def doubled(x):
        return only_if(x > 0, lambda: 2 * x, x)

    found = natively(jax.vmap(doubled), np.array([[1.0, -1.0], [-2.0, -3.0]]))
    assert found.tolist() == [[2, -1], [-2, -3]]
