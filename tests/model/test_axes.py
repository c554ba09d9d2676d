"""Named axes, against the same equations written out with NumPy."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.formats import origin
from jaxseir.model import dynamics
from jaxseir.model.eager import in_numpy
from jaxseir.model.shapes import axes_of
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch

RESERVOIR = """
infected = ["I", "W"]
[groups]
age = ["young", "old"]
dose = ["none", "one"]
[parameters]
risk = { value = [1, 2], by = "age" }
leak = { none = 1, one = 0.3 }
nu = 0.02
[compartments]
S = [[3000, 0], [1000, 0]]
I = { value = [10, 0], by = "age" }
W = { value = 0, by = [] }
[define]
by_age = "sum(S, dose) + I"
elderly = "sum(S[old])"
[flows]
infection = { from = "S", to = "I", rate = "1e-4 * W * risk * leak * S" }
vaccination = { from = "S[old, none]", to = "S[old, one]", rate = "nu * S[old, none]" }
recovery = { from = "I", rate = "0.2 * I" }
shedding = { to = "W", rate = "I" }
decay = { from = "W", rate = "W" }
"""
GROUPS = {"age": ["0-19", "20-64", "65+"], "dose": ["none", "one"], "course": ["mild", "severe"]}


def computed(model, function, values=None):
    """`function` of the model at its start, with nothing compiled."""

    def at_start(given):
        state = dynamics.initial_state(model, given)
        return function(dynamics.Instant(model, 0.0, state, given))

    return in_numpy(at_start, values or {})(values or {})


def load(**tables):
    """S is by age and dose, and I by age."""
    compartments = {
        "S": {"value": [[10, 20], [30, 40], [50, 60]], "by": ["age", "dose"]},
        "I": {"value": [1, 2, 3], "by": "age"},
    }
    tables["compartments"] = compartments | tables.get("compartments", {})
    return js.load_model({"groups": GROUPS, "flows": {}} | tables)


S, I = np.array([[10.0, 20], [30, 40], [50, 60]]), np.array([1.0, 2, 3])


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_ages_doses_and_one_reservoir(backend):
    outputs = ["S", "I", "W", "infection", "vaccination", "shedding", "by_age", "elderly"]
    options = {"rtol": 1e-10, "atol": 1e-10, "backend": backend, "outputs": outputs}
    values = {"risk": {"old": [2, 0], "young": 1}}
    run = js.simulate(RESERVOIR, values, times=[0, 60], **options)
    end = {name: run[name][0, -1] for name in outputs}
    assert_allclose(end["S"], [[628.085605, 0], [13.202063, 173.926443]], atol=1e-6)
    assert_allclose([*end["I"], end["W"]], [45.055649, 9.938007, 62.050204], atol=1e-6)
    assert [end[name].shape for name in outputs[3:]] == [(2, 2), (), (2,), (2,), ()]
    assert_allclose(end["by_age"], end["S"].sum(1) + end["I"])
    assert_allclose(run["vaccination"][1, -1], 1000 * (1 - np.exp(-1.2)))


def test_python_gives_the_same_model():
    def vaccination(t, y, p):
        return 0.02 * y["S[old, none]"]

    model = js.Model(
        compartments={"S": {"young": {"none": 3000, "one": 0}, "old": {"none": 1000, "one": 0}}}
        | {"I": [10, 0], "W": 5},
        parameters={"risk": [1, 2], "leak": {"none": 1, "one": 0.3}},
        groups={"age": ["young", "old"], "dose": ["none", "one"]},
        by={"I": "age", "W": [], "risk": "age"},
        flows={
            "infection": js.Flow("S", "I", lambda t, y, p: 1e-4 * y.W * p.risk * p.leak * y.S),
            "vaccination": js.Flow("S[old, none]", "S[old, one]", vaccination),
            "recovery": js.Flow("I", None, lambda t, y, p: 0.2 * y.I),
            "shedding": js.Flow(None, "W", lambda t, y, p: y.sum(y.I, "age") - y.W),
        },
    )
    ours = computed(model, lambda now: now.derivative)
    theirs = computed(js.load_model(RESERVOIR), lambda now: now.derivative, {"W": 5.0})
    for name, expected in {"S": [[-1.5, 0], [-21, 20]], "I": [-0.5, 1], "W": 5}.items():
        assert_allclose(ours[name], expected, rtol=1e-6)
        assert_allclose(theirs[name], expected, rtol=1e-6)


def test_arithmetic_lines_axes_up_by_name():
    C = np.array([[3.0, 1, 0], [2, 5, 1], [0, 1, 4]])
    expected = {
        "S * turned": (S * S, ("age", "dose")),
        "I * leak": (np.outer(I, [1, 0.5]), ("age", "dose")),
        "S * listed": (S * [[7], [8], [9]], ("age", "dose")),
        "sum([1, 0, 0] * I) + sum(I['65+'])": (4, ()),
        "S[20-64]": (S[1], ("dose",)),
        "(S / I)[dose=one]": (S[:, 1] / I, ("age",)),
        "sum(S, age)": (S.sum(0), ("dose",)),
        "sum(S, age, dose)": (S.sum(), ()),
        "mix(2 * C, S / N, age)": (2 * C @ (S / S.sum(1, keepdims=True)), ("age", "dose")),
        "mix([[1, 2], [0, 1]], S, dose)": (S @ [[1, 0], [2, 1]], ("age", "dose")),
        "N": (S.sum(1), ("age",)),
        "interp(1.5, listed - 6, I(0))": (1.5, ()),
    }
    model = load(
        parameters={
            "turned": {"value": S.T.tolist(), "by": ["dose", "age"]},
            "leak": {"one": 0.5, "none": 1},
            "listed": [7, 8, 9],
            "C": {"value": C.tolist(), "by": ["age", "age"]},
            "N": "sum(S(0), dose)",
        },
        define={f"x{k}": text for k, text in enumerate(expected)},
    )
    found = computed(model, lambda now: [now.output(name) for name in model.definitions])
    for name, value, (numbers, axes) in zip(
        model.definitions, found, expected.values(), strict=True
    ):
        assert_allclose(value, numbers, rtol=1e-6, err_msg=model.formulas[name])
        assert (value.shape, axes_of(model, name)) == (np.shape(numbers), axes)
    assert [layout_of(model).shapes[name] for name in ("turned", "N")] == [(2, 3), (3,)]
    given = {"N": np.array([1.0, 2, 4])}
    assert_allclose(computed(model, lambda now: now.output("x10"), given), [1, 2, 4])


def test_flows_sum_split_and_move_between_groups():
    severe = np.array([[0.9, 0.1], [0.8, 0.2], [0.5, 0.5]])
    model = load(
        parameters={"severe": {"value": severe.tolist(), "by": ["age", "course"]}},
        compartments={"H": {"value": 0, "by": ["course", "age"]}, "D": {"value": 0, "by": []}},
        flows={
            "onset": {"from": "I", "to": "H", "rate": "I / 2", "split": "severe"},
            "doses": {"from": "S[none]", "to": "S[one]", "rate": "0.1 * S[none]"},
            "deaths": {"from": "S[65+]", "to": "D", "rate": "S[65+]"},
            "births": {"to": "S[0-19, none]", "rate": "3 * I"},
        },
    )
    change = computed(model, lambda now: now.derivative)
    assert_allclose(change["H"], (severe * I[:, None] / 2).T, rtol=1e-6)
    assert_allclose(change["S"], [[17, 1], [-3, 3], [-55, -55]], rtol=1e-6)
    assert_allclose([*change["I"], change["D"]], [-0.5, -1, -1.5, 110], rtol=1e-6)

    onset, doses, *_ = dynamics.Instant(model, 0.0, model.initial_state(), {}).moves
    assert (onset.leaves.tolist(), onset.fans) == ([[0, 0], [1, 1], [2, 2]], (1,))
    assert onset.joins.tolist() == [[0, 3], [1, 4], [2, 5]]
    assert (doses.leaves.tolist(), doses.joins.tolist()) == ([0, 2, 4], [1, 3, 5])
    with pytest.warns(js.ResultWarning, match="'onset' add up to 2, not 1"):
        as_batch(model, {"severe": 2 * severe})


def test_pulses_move_between_groups_and_read_the_state_before_them():
    model = load(
        pulses=[
            {"from": "S[0-19]", "to": "S[20-64]", "fraction": 0.5, "at": 1},
            {"from": "S[20-64]", "to": "S[65+]", "amount": "0.5 * S[20-64]", "at": 1},
            {"from": "I", "to": "S", "amount": 2, "split": {"none": 0.25, "one": 0.75}, "at": 1},
        ]
    )

    def pulsed(before):
        now = before
        for pulse in model.pulses:
            now = dynamics.Instant(model, 0.0, now.after(pulse, before), {})
        return now.state

    state = computed(model, pulsed)
    aged = np.array([[5, 10], [20, 30], [65, 80]])
    assert_allclose(state["S"], aged + np.outer([1, 2, 2], [0.25, 0.75]))
    assert state["I"].tolist() == [0, 0, 1]


def test_stages_are_kept_between_groups_and_split_at_the_end():
    model = js.load_model("""
        groups = { age = ["young", "old"], course = ["mild", "severe"] }
        compartments = { E = { value = [100, 0], by = "age", stages = 3 }, I = 0 }
        [flows]
        ageing = { from = "E[young]", to = "E[old]", rate = "0.1 * E[young]" }
        onset = { from = "E", to = "I", rate = "E / 4", split = "[0.7, 0.3]" }
    """)
    run = js.simulate(model, times=[0, 5], rtol=1e-9)
    x = 3 * 5 / 4
    waiting = 100 * np.exp(-x) * (1 + x + x * x / 2)
    assert_allclose(run["E"][-1], waiting * np.array([np.exp(-0.5), 1 - np.exp(-0.5)]), rtol=1e-6)
    assert_allclose(run["I"][-1].sum(0), (100 - waiting) * np.array([0.7, 0.3]), rtol=1e-6)


def test_tables_with_a_column_for_each_group(tmp_path):
    (tmp_path / "wide.csv").write_text("date,old,young\n2021-01-01,4,0\n2021-01-11,0,2\n")
    rows = "2021-01-01,old,4\n2021-01-01,young,0\n2021-01-11,young,2\n2021-01-11,old,0\n"
    (tmp_path / "long.csv").write_text("date,age,doses\n" + rows)
    (tmp_path / "model.toml").write_text("""
        start_date = 2021-01-01
        groups = { age = ["young", "old"], kind = ["a", "b", "c", "d"] }
        compartments = { V = 0 }
        [tables]
        wide = "wide.csv"
        long = { file = "long.csv", by = "age", steps = true }
        rows = { at = [2021-01-01, 2021-01-11], values = [[0, 4], [2, 0]], by = "age" }
        labels = { at = [0, 10], values = { old = [4, 0], young = [0, 2] }, steps = true }
        [flows]
        a = { to = "V[a]", rate = "wide(t)" }
        b = { to = "V[b]", rate = "long(t)" }
        c = { to = "V[c]", rate = "rows(t)" }
        d = { to = "V[d]", rate = "labels(t)" }
    """)
    model = js.load_model(tmp_path / "model.toml")
    run = js.simulate(model, times=[0, 15])
    assert_allclose(run["V"][-1], [[20, 10, 20, 10], [20, 40, 20, 40]], rtol=1e-12)
    again = js.load_model(json.loads(json.dumps(origin(model))))
    assert again._cache_key() == model._cache_key()


def test_a_list_that_fits_two_axes_keeps_its_meaning_and_warns():
    text = RESERVOIR.split("[parameters]")[0].replace('infected = ["I", "W"]', "")
    text += "[parameters]\nrisk = [1, 10]\n[compartments]\nS = 1\n[equations]\nS = 'risk * S'"
    for each in (text, text.replace("S = 1", "S = { value = 1, by = ['age', 'dose'] }")):
        with pytest.warns(js.ResultWarning, match="'risk' is a list of 2, .* age and dose") as seen:
            model = js.load_model(each)
        assert len(seen) == 1
        assert computed(model, lambda now: now.derivative["S"]).tolist() == [[1, 10], [1, 10]]
        with warnings.catch_warnings(action="error"):
            model.with_change("risk", at=1, factor=2)
    model = js.load_model(text.replace('"one"]', '"one", "two"]'))
    assert computed(model, lambda now: now.derivative["S"]).tolist() == [[1] * 3, [10] * 3]


def test_a_change_runs_along_the_axes_of_what_it_changes():
    model = js.load_model(RESERVOIR).with_change("risk", at=0, factor=[1, 5])
    model = model.with_change("leak", at=0, value={"one": 0.1, "none": 0.9})
    changed = computed(model, lambda now: now.p.risk * now.p.leak)
    assert_allclose(changed, np.outer([1, 10], [0.9, 0.1]), rtol=1e-6)
    with pytest.raises(js.ModelError, match="change of 'risk' is by age and dose, but must be by"):
        model.with_change("risk", at=0, factor="leak")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"0.2 * I"', '"0.2 * I * leak"', "line 20: .*is by age and dose, but must be by age"),
        ("nu * S[old, none]", "nu * S[old]", "line 19: .*is by dose, but must be one number"),
        ('"I", rate = "0.2', '"I", to = "S", rate = "0.2', "line 20: .*not by dose.*`split`"),
        ('"0.2 * I"', '"0.2 * I", to = "S", split = [0.5, 0.4]', "line 20: .*add up to 0.9"),
        ('"0.2 * I"', '"0.2 * I", to = "S", split = "risk"', "line 20: `split` is by age, but"),
        ("sum(S[old])", "I[none]", "line 16: 'none' is a group of dose, but 'I' is by age"),
        ("sum(S[old])", "S[odl]", "line 16: unknown group 'odl'. Did you mean 'old'"),
        ("sum(S[old])", "S[old, young]", "line 16: .*two labels of age"),
        ("sum(S[old])", "sum(I, dose)", "line 16: .*no such axis: it is by age"),
        ("sum(S[old])", "sum(S, doses)", "(?s)line 16: unknown axis 'doses'.*'dose'"),
        ("sum(S[old])", "mix(risk, I, age)", "line 16: .*needs a 2 x 2 matrix"),
        ("sum(S[old])", "mix([[1, 2], [3, 4]] * leak, I, age)", "line 16: 'leak' is by dose"),
        ("sum(S[old])", "[1, 0] * I", "line 16: a list of 2 fits the axes age and dose"),
        ("[10, 0], by", "[10, 0, 0], by", r"line 12: 'I' has 3 values, but must be by age \(2\)"),
        ("[10, 0], by", '"leak", by', "line 12: 'I' is by dose, but must be by age"),
        ("by = []", 'by = "place"', "line 13: unknown axis 'place'"),
        ('from = "I"', 'from = "I[one]"', "line 20: 'one' is a group of dose, but 'I' is by age"),
        (
            'rate = "W" }',
            'rate = "W" }\n[[pulses]]\nfrom = "I"\nto = "S"\nfraction = 1\nat = 1',
            "line 23: .*not by dose",
        ),
    ],
)
def test_a_mistake_is_shown_on_its_line_with_the_axes(old, new, message):
    with pytest.raises(js.ModelError, match=message):
        js.load_model(RESERVOIR.replace(old, new))


def test_labels_that_two_axes_share_must_name_one():
    tables = {"groups": {"home": ["a", "b"], "work": ["a", "b"]}, "flows": {}}
    tables["compartments"] = {"S": [[1, 2], [3, 4]]}
    model = js.load_model(tables | {"define": {"x": "S[work=a]"}})
    assert computed(model, lambda now: now.output("x")).tolist() == [1, 3]
    with pytest.raises(js.ModelError, match=r"group of home and work. Write \[home=a\]"):
        js.load_model(tables | {"define": {"x": "S[a]"}})
