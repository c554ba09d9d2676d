import pickle

import numpy as np
import pytest
from scipy.stats import qmc

from jaxseir.stats.draws import UnitPoints, _directions
from jaxseir.stats.summaries import Moments, MomentTree, Sketch

COUNT = 3000


@pytest.fixture(scope="module")
def block():
    random = np.random.default_rng(0)
    wide = 10 ** random.uniform(-300, 300, COUNT)
    rows = [
        wide,
        -wide,
        wide * random.choice([-1, -0.0, 0.0, 1], COUNT),
        random.normal(size=COUNT),
        1e6 - random.uniform(size=COUNT),
        np.sort(random.lognormal(0, 9, COUNT)),
        random.poisson(0.5, COUNT),
        np.zeros(COUNT),
        np.full(COUNT, 0.1),
        np.finfo(float).max * random.uniform(size=COUNT),
    ]
    return np.array(rows * 4)


def everything(sketch, block):
    ranks = np.tile(np.arange(COUNT), (len(block), 1))
    return sketch.ranked(slice(0, len(block)), ranks, COUNT)


def sketch_of(*blocks):
    sketch = Sketch(len(blocks[0]))
    for block in blocks:
        sketch.add(block)
    return sketch


def test_every_order_statistic_is_within_one_percent(block):
    found, truth = everything(sketch_of(block), block), np.sort(block)
    np.testing.assert_allclose(found, truth, rtol=0.01)
    np.testing.assert_array_equal(found[:, [0, -1]], truth[:, [0, -1]])
    # A narrow spread round a large value is resolved too.
    np.testing.assert_allclose(found[4], truth[4], rtol=0, atol=1 / 256)


def test_sketches_merge_and_are_stored_exactly(block):
    whole = everything(sketch_of(block), block)
    parts = np.split(block, [1, 3, 40, 900], axis=1)
    merged = sketch_of(parts[2])
    merged.merge(pickle.loads(pickle.dumps(sketch_of(parts[4], parts[0]))))
    merged.merge(sketch_of(parts[1]))
    restored = Sketch(len(block))
    restored.restore(merged.to_arrays())
    restored.add(parts[3])
    np.testing.assert_array_equal(everything(restored, block), whole)


def test_a_sketch_does_not_grow_with_its_members():
    random = np.random.default_rng(1)
    sketch = sketch_of(*(random.lognormal(0, 3, (1, 10**5)) for _ in range(10)))
    assert sum(array.nbytes for array in sketch.to_arrays().values()) < 30_000


def test_moments_round_alike_however_leaves_are_shared_out():
    block = 1e9 + np.random.default_rng(2).normal(size=(3, 37 * 8))
    leaves = [Moments.of(at, 8, block[:, at : at + 8]) for at in range(0, block.shape[1], 8)]

    def in_runs_of(size):
        total = MomentTree()
        for first in range(0, len(leaves), size):
            part = MomentTree()
            for leaf in leaves[first : first + size]:
                part.push(leaf)
            for node in part.nodes:
                total.push(node)
        return total.whole()

    for size in (3, 5, 16, 37):
        np.testing.assert_array_equal(in_runs_of(size)[3:], in_runs_of(1)[3:])
    np.testing.assert_allclose(in_runs_of(1).squares / block.shape[1], block.var(1), rtol=1e-6)


@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_a_draw_depends_on_the_seed_and_its_index_alone(sampling):
    whole = UnitPoints(3, 1000, 7, sampling).between(0, 1000)
    np.testing.assert_array_equal(
        UnitPoints(3, 10**5, 7, sampling).between(333, 777), whole[:, 333:777]
    )
    assert not np.isin(whole, UnitPoints(3, 1000, 8, sampling).between(0, 1000)).any()
    assert 0 < whole.min() < 0.01 and 0.99 < whole.max() < 1


def test_the_points_are_sobols():
    index = np.arange(1024)
    digits = (index[:, None] >> np.arange(10) & 1)[..., None] * _directions(5, 10)
    ours = np.bitwise_xor.reduce(digits, axis=1)[index ^ index >> 1] / 2**32
    np.testing.assert_array_equal(ours, qmc.Sobol(5, scramble=False).random(1024))
    x, y = UnitPoints(2, 1024, 3).between(0, 1024)
    for across in (1, 8, 32, 1024):
        assert (np.histogram2d(x, y, (across, 1024 // across), [(0, 1)] * 2)[0] == 1).all()
