"""A layout whose compartments have different axes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxseir.model.layout import Layout, pack

GROUPS = {"age": ("young", "old"), "dose": ("none", "one", "two")}
STATE = {
    "S": np.array([[0.0, 1, 2], [3, 4, 5]]),
    "E": np.array([6.0, 7]),
    "E.2": np.array([8.0, 9]),
    "V": np.array([[10.0, 11], [12, 13], [14, 15]]),
    "W": np.array(16.0),
}


@pytest.fixture
def layout():
    return Layout(
        {"S": 1.0, "E": np.array([2.0, 3.0]), "V": 0.0, "W": lambda p: 2 * p.beta},
        {"beta": 0.25, "risk": np.ones((2, 3))},
        groups=GROUPS,
        stages={"E": 2},
        bounds={},
        axes={"E": ["age"], "V": ["dose", "age"], "W": []},
    )


def test_each_state_has_the_shape_of_its_own_axes(layout):
    assert layout.states == tuple(STATE)
    assert layout.axes["S"] == ("age", "dose") and layout.axes["E.2"] == ("age",)
    shapes = {name: value.shape for name, value in STATE.items()}
    assert layout.shapes == {"beta": (), "risk": (2, 3), **shapes}
    assert (layout.size(), layout.size(["E", "W", "risk"])) == (17, 9)


def test_a_state_is_packed_in_order_and_unpacked_again(layout):
    vector = pack(STATE, layout.states)
    assert_array_equal(vector, np.arange(17))
    assert layout.slices(["W", "V", "E"]) == {"W": slice(0, 1), "V": slice(1, 7), "E": slice(7, 9)}
    for name, value in layout.unpack(vector, layout.states).items():
        assert value.shape == STATE[name].shape
        assert_array_equal(value, STATE[name])


def test_batch_axes_stay_in_front(layout):
    scales = np.arange(1.0, 13).reshape(4, 3)
    batch = layout.unpack(np.multiply.outer(scales, np.arange(17)), layout.states)
    for name, value in STATE.items():
        assert_array_equal(batch[name], np.multiply.outer(scales, value), strict=True)


def test_a_mask_covers_the_entries_of_the_chosen_states(layout):
    mask = layout.mask(layout.states, layout.states_of({"W", "E"}))
    assert mask.shape == (17,) and np.flatnonzero(mask).tolist() == [6, 7, 8, 9, 16]


def test_labels_follow_the_vector_and_name_only_a_states_own_axes(layout):
    labels = [label for name in layout.states for label in layout.labels(name)]
    at = dict(zip(labels, pack(STATE, layout.states).tolist(), strict=True))
    expected = {"S[young, two]": 2, "S[old, none]": 3, "E[old]": 7, "E.2[young]": 8}
    expected |= {"V[none, old]": 11, "V[two, young]": 14, "W": 16}
    assert len(at) == 17 and expected.items() <= at.items()
    assert (layout.labels("beta"), layout.labels("risk")[1]) == (["beta"], "risk[young, one]")


def test_values_are_broadcast_to_their_own_shape(layout):
    given = {"V": jnp.array([1.0, 2.0])}
    p = layout.parameters(given)
    state = {name: layout.value(name, given, p) for name in layout.states}
    assert_array_equal(pack(state, layout.states), [*[1] * 6, 2, 3, 0, 0, *[1, 2] * 3, 0.5])
