"""The code and the field of an error in a model file."""

import pickle

import pytest

import jaxseir as js
from jaxseir.formats import constant

DECAY = """\
infected = ["I"]
parameters.k = 0.1
compartments = { I = 10, R = 0 }
flows.out = { from = "I", to = "R", rate = "k * I" }
"""


def refusal(*arguments):
    with pytest.raises(js.InputError) as raised:
        js.load_model(*arguments)
    return raised.value


@pytest.mark.parametrize(
    ("old", "new", "code", "line"),
    [
        ("0.1", "1 / 10", "syntax", 2),
        ("k * I", "k * * I", "syntax", 4),
        ("k * I", "q * I", "unknown-name", 4),
        ('["I"]', '["J"]', "unknown-name", 1),
        ("k * I", "(" * 50 + "I" + ")" * 50, "too-large", 4),
        ('infected = ["I"]', "format = 2", "unsupported", 1),
        ("0.1", '"absent.csv"', "file", 2),
        ("0.1", "-0.1", "out-of-range", 2),
        ("0.1", "true", "wrong-type", 2),
        ("0.1", "[0.1, 0.2]", "wrong-shape", 4),
        (', rate = "k * I"', "", "missing", 4),
        ("R = 0", "R = 0, k = 1", "conflict", 3),
        (" }\nflows.out = {", " }\nflows.out = { infection = true,", "invalid-model", 4),
        ('infected = ["I"]', 'extends = "sier"', "unknown-name", 1),
    ],
    ids=lambda each: str(each)[:16],
)
def test_an_error_keeps_its_code_as_it_gains_its_line(old, new, code, line):
    error = refusal(DECAY.replace(old, new))
    assert (error.code, error.field) == (code, "model") and f"line {line}: " in str(error)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.code, copy.field) == (str(error), code, "model")


@pytest.mark.parametrize(
    ("source", "code"),
    [("sier", "unknown-name"), ("absent.toml", "file"), (3, "wrong-type"), ("<sbml", "syntax")],
)
def test_a_bad_source_is_the_fault_of_the_model(source, code):
    error = refusal(source, ["I"])
    assert (error.code, error.field) == (code, "model")


@pytest.mark.parametrize("source", [DECAY, "sir", 'extends = "sir"'], ids=range(3))
def test_an_unknown_infected_compartment_is_the_fault_of_that_argument(source):
    error = refusal(source, ["J"])
    assert (error.code, error.field) == ("unknown-name", "infected")


def test_the_infected_of_an_extended_model_are_not_the_arguments():
    assert refusal({"extends": DECAY.replace('["I"]', '["J"]')}, ["I"]).field == "model"


def test_a_mistake_among_labels_has_its_line_and_its_hint():
    grouped = DECAY + 'groups.age = ["young", "old"]'
    error = refusal(grouped.replace("0.1", "{ young = 1, olde = 2 }"))
    problem, _, hint = str(error).splitlines()
    assert problem == "model, line 2: unknown group 'olde' in the parameter 'k'"
    assert (hint, error.code) == ("Did you mean 'old'?", "unknown-name")
    error = refusal(grouped.replace("0.1", "{ young = 1 }"))
    assert "no value for the group 'old'" in str(error) and error.code == "missing"


def test_arithmetic_outside_a_file_keeps_its_code():
    with pytest.raises(js.InputError, match=r"in the value of 'k', '2 x'\. Is a \*") as raised:
        constant("2 x", "k")
    assert raised.value.code == "syntax"
