import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxseir as js
from jaxseir.formats import model_from_job, origin
from jaxseir.model.dynamics import Instant

TWO = """\
infected = ["I"]
[groups]
age = ["young", "old"]
[parameters]
C = [[8, 4], [1, 5]]
N = [20000, 80000]
q = 0.05
gamma = 0.25
[compartments]
S = "N - I"
I = { young = 0, old = 800 }
R = 0
[define]
force = "q * C @ (I / N)"
[flows]
infection = { from = "S", to = "I", rate = "force * S" }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""
TURNED = [[8, 1], [4, 5]]

pytestmark = pytest.mark.usefixtures("x64")


def level(model, name):
    return Instant(model, 0.0, model.initial_state(), {}).y[name]


def from_files(matrix, people, groups='["young", "old"]'):
    text = TWO.replace("[[8, 4], [1, 5]]", f"'{matrix}'").replace("[20000, 80000]", f"'{people}'")
    return text.replace('["young", "old"]', groups).replace("{ young = 0, old = 800 }", "1")


def test_a_row_holds_the_contacts_of_one_person():
    model = js.load_model(TWO)
    np.testing.assert_allclose(level(model, "force"), [0.002, 0.0025])
    assert js.r0(model) == pytest.approx(1.8, rel=1e-8)


def test_an_empty_group_is_harmless():
    two = TWO.replace("[20000, 80000]", "[10000, 0]").replace("0, old = 800", "10, old = 0")
    model = js.load_model(two)

    def new_cases(values):
        return -model.vector_field(0.0, model.initial_state(values), values)["S"].sum()

    cases, derivatives = jax.jit(jax.value_and_grad(new_cases))(
        {"q": 0.05, "N": np.array([1e4, 0])}
    )
    assert (cases, derivatives["q"]) == pytest.approx((0.05 * 8 * 9.99, 8 * 9.99), rel=1e-12)
    assert np.isfinite(derivatives["N"]).all()


def test_arrays_that_do_not_fit_are_named():
    with pytest.raises(js.ModelError, match=r"(?s)line 10: .*'I' has 2 values, 'N' has 3 values"):
        js.load_model(TWO.replace("[20000, 80000]", "[1, 2, 3]"))


def test_a_plain_number_is_that_much_in_each_group():
    model = js.load_model(TWO.replace("[define]", '[define]\nx = "sum(gamma) + C @ q"'))
    np.testing.assert_allclose(level(model, "x"), [0.5 + 0.6, 0.5 + 0.3])


def test_files_are_matched_by_label(tmp_path):
    (tmp_path / "c.csv").write_text(",Old,Young\nYoung,4,8\nOld,5,1\n")
    (tmp_path / "n.csv").write_text("age,now,later\nold,80000,1\nyoung,20000,1\n")
    text = from_files("c.csv", "n").replace("'n'", '{ file = "n.csv", column = "now" }')
    model = model_from_job(text, folder=tmp_path)
    for each in (model, model_from_job(json.loads(json.dumps(origin(model))), folder=None)):
        assert each.parameters["C"].tolist() == [[8, 4], [1, 5]]
        assert each.parameters["N"].tolist() == [20000, 80000]


@pytest.mark.parametrize(
    ("people", "message"),
    [
        ("age,n\nyoung,1\nolde,2\n", "unknown group 'olde'.*Did you mean 'old'"),
        ("100\n200\n300\n", "3 rows of n.csv, but 2 groups"),
        ("age,n\nyoung,100\nold,\n", "n.csv"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, people, message):
    (tmp_path / "n.csv").write_text(people)
    with pytest.raises(js.ModelError, match=f"(?s)line 6: .*{message}"):
        model_from_job(TWO.replace("[20000, 80000]", '"n.csv"'), folder=tmp_path)


@pytest.mark.parametrize(
    ("stem", "size", "radius", "last"),
    [("mistry2021_uk", 18, 14.405, "17"), ("prem2021_GBR", 16, 14.381, "75+")],
)
def test_published_matrices(data, stem, size, radius, last):
    matrix, people = (f"{stem}_{kind}_{size}.csv" for kind in ("matrix", "population"))
    text = from_files(matrix, people, f"'{people}'")
    model = model_from_job(text, folder=data / "contacts")
    assert model.groups["age"][-1] == last and model.parameters["N"].min() > 1e6
    assert max(abs(np.linalg.eigvals(model.parameters["C"]))) == pytest.approx(radius, abs=1e-3)
    turned = text.replace(f"'{matrix}'", f"{{ file = '{matrix}', transpose = true }}")
    with pytest.warns(js.ResultWarning, match="row i holds.*probably transposed"):
        model_from_job(turned, folder=data / "contacts")


def test_the_warning_reaches_python_models_and_values():
    def model(matrix, mix):
        return js.Model(
            compartments={"S": [2e4, 8e4], "I": 0.0},
            parameters={"C": matrix},
            infected=["I"],
            groups={"age": ["young", "old"]},
            flows={"infection": js.Flow("S", "I", lambda t, y, p: y.S * mix(p.C, y.I, y.S + y.I))},
        )

    with pytest.warns(js.ResultWarning, match="'C' is far from reciprocal.*transposed"):
        model(TURNED, lambda C, I, N: C @ js.share(I, N))
    with pytest.warns(js.ResultWarning, match="check the populations"):
        model([[1, 1], [1, 1]], lambda C, I, N: C @ (I / N))
    model(TURNED, lambda C, I, N: C.T @ (I / N))
    model(TURNED, lambda C, I, N: (I / N) @ C)
    model(TURNED, lambda C, I, N: C @ I)
    model(TURNED, lambda C, I, N: C @ ((C.T @ I) / (C.T @ N)))
    model(TURNED, lambda C, I, N: C @ js.share(I @ C, N @ C))
    with pytest.warns(js.ResultWarning, match="transposed"):
        js.r0(TWO, {"C": TURNED})


def test_the_influenza_example_is_reciprocal():
    model = js.load_model(Path(__file__).parents[2] / "examples/influenza_ages.toml")
    contacts = model.parameters["N"][:, None] * model.parameters["C"]
    np.testing.assert_allclose(contacts, contacts.T)
    assert level(model, "prevalence") == pytest.approx(20 / 1_010_000)
