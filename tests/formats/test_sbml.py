import pickle

import cloudpickle
import libsbml
import numpy as np
import pandas as pd
import pytest

import jaxseir as js
from experiments.sbml_suite import error
from jaxseir.model.dynamics import Instant
from jaxseir.model.identity import fingerprint

NUMBERS = (249, 709, 726, 949, 955, 956, 957, 960, 963, 964, 974, 976, 981, 991, 1045)
# A trigger that is not persistent, and values from the time of execution.
CASES = ("01678", "01691")

pytestmark = pytest.mark.usefixtures("x64")


def fill(element, **fields):
    for key, value in fields.items():
        value = libsbml.parseL3Formula(value) if key == "Math" else value
        getattr(element, f"set{key}")(value)
    return element


def sbml(species, parameters=(), reactions=(), rules=(), events=(), sizes=(("c", 1),), level=3):
    """Species are concentrations in `c` unless they say more. A rule's key is x, x' or x(0)."""
    document = libsbml.SBMLDocument(level, 1 if level == 3 else 4)
    model = document.createModel()
    for name, size in dict(sizes).items():
        fill(model.createCompartment(), Id=name, Size=size, Constant=False)
    for name, given in species.items():
        given = given if isinstance(given, dict) else {"InitialConcentration": given}
        fill(model.createSpecies(), **{"Id": name, "Compartment": "c", **given})
    for name, value in dict(parameters).items():
        fill(model.createParameter(), Id=name, Value=value, Constant=False)
    for name, (used, made, law, *local) in dict(reactions).items():
        reaction = fill(model.createReaction(), Id=name)
        for names, create in ((used, reaction.createReactant), (made, reaction.createProduct)):
            for each in names.split():
                fill(create(), Species=each, Stoichiometry=1)
        kinetics = fill(reaction.createKineticLaw(), Math=law)
        for own, value in local:
            create = kinetics.createLocalParameter if level == 3 else kinetics.createParameter
            fill(create(), Id=own, Value=value)
    for key, math in dict(rules).items():
        if key.endswith("(0)"):
            fill(model.createInitialAssignment(), Symbol=key[:-3], Math=math)
        elif key.endswith("()"):
            fill(model.createFunctionDefinition(), Id=key[:-2], Math=math)
        elif key:
            rule = model.createRateRule() if key.endswith("'") else model.createAssignmentRule()
            fill(rule, Variable=key.rstrip("'"), Math=math)
        else:
            fill(model.createAlgebraicRule(), Math=math)
    for place, (trigger, assignments, *delay) in enumerate(events):
        event = fill(model.createEvent(), Id=f"e{place}", UseValuesFromTriggerTime=True)
        fill(event.createTrigger(), Math=trigger, InitialValue=True, Persistent=True)
        for math in delay:
            fill(event.createDelay(), Math=math)
        for name, math in assignments.items():
            fill(event.createEventAssignment(), Variable=name, Math=math)
    return libsbml.writeSBMLToString(document)


def instant(text, t=0.0, **values):
    model = js.load_model(text)
    return Instant(model, t, model.initial_state(values), values)


def floats(mapping):
    return {name: float(value) for name, value in mapping.items()}


@pytest.mark.parametrize("number", NUMBERS)
def test_published_models_match_their_references(data, number):
    path = data / "sbml" / f"BIOMD{number:010}.xml"
    reference = pd.read_csv(path.with_suffix(".reference.csv"), index_col="time")
    run = js.simulate(path, times=reference.index, outputs=list(reference), rtol=1e-10)
    for name, column in reference.items():
        np.testing.assert_allclose(run[name], column, rtol=0, atol=1e-6 * column.abs().max())


@pytest.mark.parametrize("level", [2, 3])
def test_sizes_amounts_boundaries_and_local_parameters(level):
    species = {
        "A": {"InitialAmount": 8},
        "B": {"InitialConcentration": 1, "Compartment": "d"},
        "N": {"InitialConcentration": 3, "HasOnlySubstanceUnits": True},
        "X": {"InitialConcentration": 7, "BoundaryCondition": True},
    }
    reactions = {"r": ("A A X", "B N", "c * k * A", ("k", 0.5)), "s": ("N", "", "k * N + r")}
    now = instant(sbml(species, {"k": 10}, reactions, sizes={"c": 2, "d": 5}, level=level))
    assert floats(now.state) == {"A": 4, "B": 1, "N": 6, "X": 7}
    assert floats(now.derivative) == pytest.approx({"A": -4, "B": 0.8, "N": 4 - 64, "X": 0})


def test_rules_functions_and_initial_assignments():
    rules = {
        "hill()": "lambda(x, n, x^n / (1 + x^n))",
        "A(0)": "2 * B + k",
        "k": "piecewise(1, time < 2, 3, time < 4, 5)",
        "total": "A + B",
        "x'": "-k * hill(B, 2) + log(2, 8) + root(3, 27) - factorial(3)",
    }
    now = instant(sbml({"A": 0, "B": 1, "total": 0}, {"k": 0, "x": -1}, rules=rules), t=3.0, B=2)
    assert floats(now.state) == {"A": 5, "B": 2, "x": -1}
    assert (now.y["total"], now.derivative["x"]) == pytest.approx((7, -2.4))


def test_a_long_piecewise_and_a_long_sum():
    pieces = ", ".join(f"{day}, time < {day}" for day in range(1, 300))
    rules = {"A'": f"piecewise({pieces}, 0) - " + " - ".join(["A"] * 500)}
    assert instant(sbml({"A": 1}, rules=rules), t=200.5).derivative["A"] == 201 - 500


def test_events_and_a_growing_compartment():
    species = {name: {"InitialAmount": 0, "HasOnlySubstanceUnits": True} for name in "ABCD"}
    events = [
        ("time >= T", {"a": "a / 2"}),
        ("time >= 2", {"a": "a + 2"}),
        ("2 * time - 2 > 0 && time < 3", {"b": "time + a"}, "1.5"),
        ("time > 4", {"C": "C + A", "d": "A"}),
        ("time >= 0", {"C": "1000"}),
        ("A > 1", {"seen": "time"}),
    ]
    text = sbml(
        {**species, "X": 6},
        {"a": 1, "b": 0, "d": 0, "T": 3, "seen": 0},
        {f"make_{k}": ("", k, k.lower()) for k in "ABD"},
        {"c'": "1"},
        events,
    )
    model = js.load_model(text)
    assert "seen" in model.description and "a" in model.parameters
    run = js.simulate(model, {"T": [3, 1]}, times=[0, 4, 5], outputs=[*"ABCDX"], rtol=1e-10)
    at_4 = np.array([2 + 3 + 1.5, 1 + 0.5 + 5])
    np.testing.assert_allclose(run["A"][:, 2], at_4 + np.array([1.5, 2.5]))
    np.testing.assert_allclose(run["B"][:, 2], 2 * 2.5)
    np.testing.assert_allclose(run["C"], [[0, 0, at_4[0]], [0, 0, at_4[1]]])
    np.testing.assert_allclose(run["D"][:, 2], at_4)
    np.testing.assert_allclose(run["X"][0], [6, 6 / 5, 1])
    assert fingerprint(pickle.loads(cloudpickle.dumps(model))) == fingerprint(js.load_model(text))


def test_events_on_the_state_a_delayed_event_and_a_delay():
    """A halves at `half`. B then grows at twice the rate, and a unit of time later C is set."""
    events = [("A < 0.5", {"b": "2"}), ("A < 0.5", {"C": "10 * A"}, "1")]
    rules = {"B'": "b", "D'": "delay(A, 1)"}
    decay = {"r": ("A", "", "k * A")}
    text = sbml({"A": 1, "B": 0, "C": 0, "D": 0}, {"k": 1, "b": 1}, decay, rules, events)
    k = np.array([1, 0.5])
    run, half = js.simulate(text, {"k": k}, times=[0, 1.5, 3], rtol=1e-9), np.log(2) / k
    np.testing.assert_allclose(run["B"][:, 2], 6 - half)
    np.testing.assert_allclose(run["C"], [[0, 0, 5]] * 2)
    np.testing.assert_allclose(run["D"][:, 2], 1 - np.expm1(-2 * k) / k)
    assert [*run.events["name"]] == ["e0", "e1"] * 2
    np.testing.assert_allclose(run.events["time"], (half[:, None] + [0, 1]).ravel())


@pytest.mark.parametrize("case", CASES)
def test_cases_of_the_sbml_test_suite(data, case):
    assert error(data / "sbml-events" / f"{case}.xml") <= 1


@pytest.mark.parametrize("name", ["t", "Rt", "start", "infection", "total", "_known", "if_"])
def test_an_id_may_be_one_of_our_names(name):
    law = f"{name} * S * time"
    assert instant(sbml({"S": 10}, {name: 2}, {"r": ("S", "", law)}), t=3.0).derivative["S"] == -60
    assert (
        instant(sbml({"S": 10, name: 2}, {}, {"r": ("S", "", law)}), t=3.0).derivative["S"] == -60
    )


@pytest.mark.parametrize(("sign", "at_4"), [(">", 2), (">=", 1)])
def test_a_species_rule_shows_a_change_from_when_its_trigger_holds(sign, at_4):
    species = {"A": 1, "shown": 0, "T": {"InitialConcentration": 4, "Constant": True}}
    events = [(f"time {sign} T", {"k": "1"})]
    text = sbml(species, {"k": 2}, {"r": ("A", "", "k * A")}, {"shown": "k"}, events)
    assert [instant(text, t).y["shown"] for t in (4 - 1e-9, 4.0, 4 + 1e-9)] == [2, at_4, 1]


@pytest.mark.parametrize(
    "infection",
    [
        {"infect": ("S I", "I I", "c * b * S * I")},
        {"lose": ("S", "", "c * b * S * I"), "gain": ("", "I", "c * b * S * I")},
    ],
)
def test_the_user_says_who_is_infected(infection):
    reactions = {**infection, "recover": ("I", "R", "c * 0.1 * I")}
    text = sbml({"S": 100, "I": 1, "R": 0}, {"b": 0.003}, reactions, sizes={"c": 4})
    for model in (js.load_model(text, ["I"]), js.load_model({"extends": text, "infected": ["I"]})):
        now = Instant(model, 0.0, model.initial_state(), {})
        assert floats(now.new_infections) == pytest.approx({"I": 0.3})
    with pytest.raises(js.ModelError, match=r"unknown species 'i'.*'I'"):
        js.load_model(text, infected=["i"])


DECAY = {"species": {"A": 1}, "parameters": {"k": 1}, "reactions": {"r": ("A", "", "k * A")}}
PLAIN = sbml(**DECAY)
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sbml(**DECAY, rules={"": "A - k"}), "algebraic rule"),
        (sbml(**DECAY, rules={"k": "delay(A, A)"}), "rule for 'k' uses a delay whose length"),
        (sbml(**DECAY, rules={"k": "q"}), "unknown id 'q'"),
        (sbml(**DECAY, rules={"k": "2 * k"}), "'k' depends on itself"),
        (sbml(**DECAY, rules={"k": "f(1)", "f()": "lambda(x, f(x))"}), "'f', which calls itself"),
        (sbml(**DECAY, rules={"A'": "1"}), "both a rule and the reaction 'r'"),
        (sbml(**DECAY, events=[("A == 0.5", {"k": "2"})]), "event 'e0' has a trigger with ="),
        (sbml(**DECAY, events=[("sin(time) > 0", {"A": "2"})]), "event 'e0' .* with sin"),
        (sbml(**DECAY, rules={"k": "delay(delay(A, 1), 1)"}), "a delay of a delay"),
        (PLAIN.replace(' value="1"', ""), "'k' has no value"),
        (PLAIN.replace('<reaction id="r"', '<reaction id="r" fast="true"'), "fast reaction 'r'"),
        (PLAIN.replace("<sbml", f"<sbml {COMP}").replace("<model>", "<model><comp:x/>"), "'comp'"),
        (PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e "1">]><sbml'), "DOCTYPE"),
        (PLAIN.replace("<model>", "<model>" + "<a>" * 10_000), "limit of 1,000"),
        (PLAIN[:-40], "not valid XML"),
        ("<html></html>", "not SBML"),
    ],
    ids=range(16),
)
def test_what_cannot_be_honoured_is_refused_by_name(text, message):
    with pytest.raises(js.ModelError, match=message):
        js.load_model(text)


def test_events_whose_times_only_happen_to_agree_read_the_same_moment():
    events = [
        ("time >= t1", {"A": "B"}),
        ("time >= t2", {"B": "A"}),
        ("time >= 3", {"C": "A + 10 * B"}),
    ]
    text = sbml({"A": 1, "B": 2, "C": 0}, {"t1": 3, "t2": 3}, events=events)
    run = js.simulate(text, {"t1": [3, 2, 2, 4], "t2": [3, 2, 3, 3]}, times=[0, 5])
    ends = np.stack([run[name][:, -1] for name in "ABC"], axis=1)
    assert ends.tolist() == [[2, 1, 21], [2, 1, 12], [2, 2, 22], [1, 1, 21]]


@pytest.mark.parametrize(
    ("math", "x", "whole"),
    [
        ("log10({})", 1000, 3),
        ("log10({})", 0.001, -3),
        ("log(3, {})", 243, 5),
        ("log(2, {})", 2**29, 29),
        ("root(3, {})", 1000, 10),
        ("factorial({})", 10, 3628800),
    ],
)
def test_what_should_be_whole_is(math, x, whole):
    rules = {"A'": f"floor({math.format(x)})", "B'": f"ceil({math.format('x')})"}
    rules["C'"] = f"floor({math.format('x')})"
    now = instant(sbml({"A": 0, "B": 0, "C": 0}, {"x": x}, rules=rules))
    assert floats(now.derivative) == dict.fromkeys("ABC", whole)
