"""The program cache: never stale, never compiling for new numbers, and bounded."""

import contextlib
import pickle
from functools import partial
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.runtime import programs
from jaxseir.runtime.background import while_compiling
from jaxseir.runtime.mapping import map_members

K = 1.0


@contextlib.contextmanager
def counting(name="_compiled"):
    """The calls of one of the cache's own functions."""
    with mock.patch.object(programs, name, wraps=getattr(programs, name)) as function:
        yield function.call_args_list


def decay(rate):
    return js.Model("decay", {"I": 100}, flows={"out": js.Flow("I", None, rate)})


def left(model):
    return js.simulate(model, times=[0, 10])["I"][-1]


def by_global(t, y, p):
    return 0.1 * K * y.I


def test_a_changed_global_gives_a_new_program(monkeypatch, x64):
    first = decay(by_global)
    assert left(first) == pytest.approx(36.787944)
    monkeypatch.setitem(globals(), "K", 2.0)
    for model in (decay(by_global), first):
        assert left(model) == pytest.approx(13.533528)
        assert js.pure.solve(model, times=[0, 10])["I"][-1] == pytest.approx(13.533528)


class Scaled:
    k = 1.0

    def __call__(self, t, y, p):
        return 0.1 * self.k * y.I


def changeable_rates():
    array, table, box, own = np.ones(1), {"k": 1.0}, SimpleNamespace(k=1.0), Scaled()
    series, kind = pd.Series({"k": 1.0}), type("Kind", (Scaled,), {})
    yield (lambda t, y, p: 0.1 * array[0] * y.I), partial(array.fill, 2.0)
    yield (lambda t, y, p: 0.1 * table["k"] * y.I), partial(table.update, k=2.0)
    yield (lambda t, y, p: 0.1 * box.k * y.I), partial(setattr, box, "k", 2.0)
    yield (lambda t, y, p: 0.1 * series["k"] * y.I), partial(series.__setitem__, "k", 2.0)
    yield own, partial(setattr, own, "k", 2.0)
    yield kind(), partial(setattr, kind, "k", 2.0)


@pytest.mark.parametrize(("rate", "double"), list(changeable_rates()))
def test_whatever_a_rate_reads_may_change(rate, double):
    model = decay(rate)
    assert left(model) == pytest.approx(36.787944)
    double()
    assert left(model) == pytest.approx(13.533528)


def test_a_rule_for_a_derivative_is_part_of_the_model(x64):
    def gradient(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        model = js.Model.from_vector_field(lambda t, y, p: [same(p.a)], {"x": 0}, {"a": 1})
        return jax.grad(lambda a: js.pure.solve(model, {"a": a}, times=[0, 1])["x"][-1])(1.0)

    assert_allclose([gradient(1.0), gradient(3.0)], [1, 3])


def test_models_that_compute_the_same_share_a_program():
    left(decay(lambda t, y, p: 0.3 * y.I))
    with counting() as compiled:
        assert left(decay(lambda t, y, p: 0.3 * y["I"])) == pytest.approx(100 * np.exp(-3))
    assert not compiled


def test_new_numbers_in_changes_and_pulses_compile_nothing():
    base = js.Model(
        "m", {"I": 100}, {"k": 0.1}, flows={"out": js.Flow("I", None, lambda t, y, p: p.k * y.I)}
    )

    def check(at, factor, fraction, times):
        model = base.with_change("k", at=at, factor=factor)
        model = model.with_pulse("I", None, fraction=fraction, at=times)
        exact = 100 * np.exp(-0.1 * (at + factor * (10 - at))) * (1 - fraction) ** 2
        assert left(model) == pytest.approx(exact)

    check(3, 0.5, 0.1, [1, 2, 30])
    with counting() as compiled:
        check(4.5, 0.6, 0.25, [40, 7, 2.5])
    assert not compiled


def test_a_model_can_be_pickled_once_it_has_run():
    left(model := decay(by_global))
    assert left(pickle.loads(pickle.dumps(model))) == left(model)


def test_new_values_and_batch_sizes_share_two_programs():
    programs.clear()
    model = js.models.sis().with_change("beta", at=3, factor=0.5)
    with counting() as compiled:
        for size in range(501):
            values = {("beta", "gamma", "I")[size % 3]: np.linspace(0.1, 1, size) if size else 1}
            renewed = model.with_parameters(gamma=1 / (size + 1)) if size % 100 == 0 else model
            js.simulate(renewed, values, times=[0, size + 1], rtol=1e-3 / (size + 1))
    assert len(compiled) == 2


def test_many_models_leave_a_bounded_number_of_programs(monkeypatch):
    programs.clear()
    for cache in (programs._traces, programs._programs):
        monkeypatch.setattr(cache, "size", 4)
    for shift in range(2 * 4):
        assert map_members(lambda v, _, s=shift: v["x"] + s, {"x": np.ones(1)}) == 1 + shift
    assert len(programs._traces) == len(programs._programs) == 4


def test_a_program_is_traced_once_for_batches_of_any_size():
    def tripled(x):
        return map_members(lambda own, _: 3 * own["x"], {"x": x}).tolist()

    assert tripled(np.arange(5.0)) == [0, 3, 6, 9, 12]
    with counting("digest") as traced:
        assert tripled(np.arange(3000.0)) == list(range(0, 9000, 3))
    assert not traced


def test_tasks_wait_for_the_compiler_and_cannot_spoil_a_program(monkeypatch):
    monkeypatch.setenv("JAXSEIR_CACHE_DIR", "")
    ran = []
    with while_compiling(lambda: ran.append(1), lambda: 1 / 0):
        for x in (np.zeros(1), np.zeros((2, 2))):
            assert (map_members(lambda own, _: own["x"] + 7, {"x": x}) == 7).all()
    assert ran == [1]


def test_a_warm_implicit_solve_is_not_traced_again(monkeypatch):
    first = js.simulate("sis", times=[0, 1], solver="implicit")
    monkeypatch.setattr(jax, "make_jaxpr", lambda *_, **__: pytest.fail("traced again"))
    assert js.simulate("sis", times=[0, 1], solver="implicit")["I"][1] == first["I"][1]
