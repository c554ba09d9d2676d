"""What keeps a first call short."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxseir.runtime import mapping as blocks
from jaxseir.runtime.background import while_compiling


def test_a_program_is_traced_once_for_batches_of_any_size():
    traces = []

    def double(own, _):
        traces.append(own)
        return 2 * own["x"]

    for count in (5, 3000):
        x = np.arange(float(count))
        assert blocks.map_members(double, double, {"x": x}).tolist() == (2 * x).tolist()
    assert len(traces) == 1


@pytest.mark.parametrize(("operations", "runs"), [(3, 0), (blocks.LARGE, 1)])
def test_tasks_wait_for_a_large_program_and_cannot_spoil_it(operations, runs):
    ran = []

    def count_up(own, _):
        return sum([jnp.float64(1)] * operations, own["x"])

    with while_compiling(lambda: ran.append(1), lambda: 1 / 0):
        for x in (np.zeros(1), np.zeros(2)):
            assert (blocks.map_members(count_up, count_up, {"x": x}) == operations).all()
    assert len(ran) == runs
