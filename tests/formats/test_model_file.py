import copy
import json
import pickle
import random
import tomllib
import warnings
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.formats import model_from_job, origin
from jaxseir.model.identity import fingerprint
from jaxseir.model.spec import theorems_of

ROOT = Path(__file__).parents[2]
SIR = """\
infected = ["I"]

[parameters]
beta = 0.3
gamma = "1 / 10"
N = 1000

[compartments]
S = "N - I"
I = 10
R = 0

[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / N" }
removal = { from = "I", to = "R", rate = "gamma * I" }
"""
DERIVATIVES = {"S": -2.97, "I": 1.97, "R": 1.0}

pytestmark = pytest.mark.usefixtures("x64")


def derivatives(model, t=0.0, **values):
    found = model.vector_field(t, model.initial_state(values), values)
    return pytest.approx({name: float(derivative) for name, derivative in found.items()}, rel=1e-12)


def test_an_error_shows_the_line_and_the_nearest_name(tmp_path):
    (tmp_path / "ebola.toml").write_text(SIR.replace('"gamma * I"', '"gama * I"'))
    with pytest.raises(js.ModelError) as raised:
        js.load_model(tmp_path / "ebola.toml")
    assert str(raised.value) == (
        "ebola.toml, line 15: unknown name 'gama' in the flow 'removal'\n"
        '    removal = { from = "I", to = "R", rate = "gama * I" }\n'
        "Did you mean 'gamma'?"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[flows]", "[flow]", "line 13: unknown key 'flow'.*Did you mean 'flows'"),
        ('to = "R"', 'to = "r"', "line 15: unknown compartment 'r'.*Did you mean 'R'"),
        ('to = "R"', 'to = "None"', "line 15: .*For the outside, leave it out"),
        ('/ N" }', '/ N"', "line 14: a } or a comma is missing"),
        ('"gamma * I"', '"0.1 * infection"', r"line 15: .*It is a flow.*\[define\]"),
        ("beta * S * I", "β * S * I", "line 14: unknown name 'β'.*Did you mean 'beta'"),
        ("beta * S * I", "beta * SI", r"line 14: .*Did you mean S \* I"),
        ("1000", "[1000, 2000]", r"line 6: .*Is \[groups\] missing"),
        ('to = "R"', 'too = "R"', "line 15: unknown key 'too'"),
        ('to = "R"', 'to = "I"', "line 15: .*to itself"),
        (', rate = "gamma * I"', "", "line 15: .*needs a rate"),
        ('["I"]', '["J"]', "line 1: unknown compartment 'J'"),
        ("N = 1000", "N = 1000\nbeta = 1", "line 7: 'beta' is given twice, first on line 4"),
        ("R = 0", "R = 0\nN = 1", "line 12: 'N' is given twice"),
        ("removal", "gamma", "line 15: 'gamma' names both"),
        ('"1 / 10"', "1 / 10", "line 5: this is not valid TOML.*in quotes"),
        ("0.3", "0,3", "line 4: .*decimal mark"),
        ("0.3", "-0.3", "line 4: 'beta' is -0.3, below.*bounds"),
        ("0.3", "nan", "line 4: a number must be finite"),
        ("0.3", "9" * 400, "line 4: a number must be finite"),
        ("0.3", "true", "line 4: a number or an expression is wanted"),
        ("0.3", "{ value = 3, max = 1 }", "line 4: 'beta' is 3, above its bound of 1"),
        ("0.3", "{ vale = 3 }", "line 4: unknown key 'vale'"),
        ("0.3", '"0.3 * t"', r"line 4: t cannot be used.*\[define\]"),
        ("0.3", "[0.3, 0.4]", "line 14: 'infection' has the shape"),
        ("0.3", "[[1, 2], [3]]", "line 4: the rows of a matrix differ"),
        ("0.3", "[" * 500, "line 4: .*limit of 8"),
        ("0.3", '"betas.csv"', "line 4: there is no file"),
        ("N = 1000", 'N = "S + I"', r"line 6: 'S' varies.*S\(0\)"),
        ("N = 1000", 'N = "S(0)"', r"line \d+: '.' depends on itself"),
        ("N = 1000", 'N = 1\ninfected = ["I"]', "line 7: .*Move it above"),
        ("R = 0", "R = [0, 0]", "line 11: 'R' has 2 values, but there are no groups"),
        ("R = 0", '"R 2" = 0', "line 11: 'R 2' cannot be a name"),
        ('"gamma * I"', '"gamma @ I"', "line 15: .*@ needs a matrix"),
        ("infected", "format = 2\ninfected", "line 1: format 2 is not known"),
        ("infected", 'extends = "sier"\ninfected', "line 1: unknown model 'sier'"),
        ("", '[define]\na = "b"\nb = "1 + a"', "line 17: 'a' depends on itself: a -> b -> a"),
        ("", '[equations]\nS = "0"', "line 16: give either"),
        ("", "[stages]\nI = 0", "line 17: the stages of 'I'"),
        ("", "[bounds]\nbeta = [1, 0]", "line 17: 1 and 0 are out of order"),
        ("", '[changes]\nname = "beta"', r"line 16: .*\[\[changes\]\]"),
        ("", '[[changes]]\nname = "bta"\nat = 1', "line 17: unknown parameter 'bta'"),
        ("", '[[changes]]\nname = "beta"\nat = 1', "line 16: .*either a factor or a value"),
        ("", '[[pulses]]\nfrom = "S"\nfraction = 2\nat = 1', "line 16: a pulse's fraction"),
        ("", "[tables]\nf = { at = [1, 0], values = [0, 0] }", "line 17: .*must increase"),
        ("", "[groups]\nage = 100000", "line 17: .*limit"),
        ("", "#" * 1_000_001, "limit of 1 MB"),
        (
            "",
            "[define]\nd0 = 1\n" + "".join(f'd{k + 1} = "d{k} + I"\n' for k in range(500)),
            "chain",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named_with_their_line(old, new, message):
    with pytest.raises(js.ModelError, match=f"(?s){message}"):
        js.load_model(SIR.replace(old, new, 1) if old else SIR + new)


def test_the_longest_chain_of_definitions_fits_the_stack():
    chain = "".join(f'd{k + 1} = "d{k} + 1"\n' for k in reversed(range(72)))
    model = js.load_model(SIR.replace("gamma * I", "d72") + f'[define]\n{chain}d0 = "I"')
    assert derivatives(model).expected["R"] == 82


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_type_and_save_them(tmp_path, encoding):
    text = SIR.replace("beta = 0.3", "β₀\u00a0= 3e−1").replace("beta * ", "β0 × ")
    text = text.replace('gamma = "1 / 10"', "µ = “1 ÷ 10”").replace("gamma", "μ")
    (tmp_path / "sir.toml").write_bytes(
        text.replace("N - I", "N − I").replace("\n", "\r\n").encode(encoding)
    )
    model = js.load_model(tmp_path / "sir.toml")
    assert (model.name, list(model.parameters)) == ("sir", ["β₀", "µ", "N"])
    assert derivatives(model) == DERIVATIVES and model.formulas["S"] == "N - I"


def test_a_flow_may_take_several_lines_and_later_lines_keep_their_numbers():
    text = SIR.replace('{ from = "S", to = "I",', '{\n from = "S", # who\n\n to = "I",\n')
    for end in ('/ N",\n}', '/ N"  # no comma\n\t}'):
        assert derivatives(js.load_model(text.replace('/ N" }', end))) == DERIVATIVES
    for mistake in ("gama", '"'):
        with pytest.raises(js.ModelError, match="line 19: "):
            js.load_model(text.replace('"gamma * I', f'"{mistake} * I'))


def test_a_guessed_code_page_is_pointed_out_where_it_matters(tmp_path):
    path = tmp_path / "my model.toml"
    path.write_bytes(f"```toml\n# Modèle\n{SIR}```\n".encode("cp1252"))
    assert derivatives(js.load_model(path)) == DERIVATIVES
    path.write_bytes(SIR.replace("beta", "β").encode("cp1253"))
    with pytest.warns(js.ResultWarning, match="not UTF-8"):
        js.load_model(path)


def test_names_are_the_users_own():
    text = (
        SIR.replace("beta", "lambda").replace("gamma", "pi").replace("N", "t").replace("R", "exp")
    )
    assert derivatives(js.load_model(text)) == {"S": -2.97, "I": 1.97, "exp": 1.0}


def test_initial_values_follow_what_they_are_made_of():
    text = SIR.replace("N = 1000", 'M = 500\nI0 = "I(0)"') + '[define]\nN = "2 * M"'
    assert js.load_model(text).initial_state({"I": 30, "M": 100})["S"] == 170


def test_equations_as_papers_print_them():
    equations = """[equations]\nS' = "-new"\ndI/dt = "new - gamma * I"\nR = "gamma * I"
        [new_infections]\nI = "new"\n[define]\nnew = "force * S"\nforce = "beta * I / N" """
    model = js.load_model(SIR.partition("[flows]")[0] + equations)
    assert derivatives(model) == DERIVATIVES
    assert "I' = new - gamma * I" in repr(model)
    assert js.r0(model, {"S": 1000}) == pytest.approx(3, rel=1e-8)


def test_every_option_can_be_said():
    model = js.load_model(
        'format = 1\nname = "all"\ndescription = "d"\nsource = "s"\nperiod = "N / 2"\n'
        + SIR.replace("0.3", '{ value = -1, min = -inf, description = "rate" }')
        + """death = { from = "I", rate = "0.01 * I", any_stage = true }
        import = { to = "I", rate = 1, infection = true }
        [stages]\nI = 3\n[bounds]\nN = [1, 1e9]\n[meanings]\nS = "susceptible"
        [disease_free]\nS = "N"\n[region]\n"S + I" = [0, "N"]\ntotal = 2000"""
    )
    assert (model.name, model.description, model.source) == ("all", "d", "s")
    assert model.bounds == {"N": (1, 1e9), "beta": (None, None)}
    assert (model.stages, model.meanings) == ({"I": 3}, {"S": "susceptible", "beta": "rate"})
    assert model.flows["death"].any_stage and model.flows["import"].infection
    p = {"N": 10.0}
    assert (model.period(p), model.disease_free["S"](p), model.region["S + I"][1](p)) == (5, 10, 10)


def test_the_solver_lands_on_all_that_a_file_can_schedule(tmp_path):
    (tmp_path / "rate.csv").write_text("day,rate\n1,0\n2,4\n3,0\n")
    (tmp_path / "events.toml").write_text("""
        parameters = { T = 100, v = 1, half = 0.5, levels = [0, 7, 0] }
        compartments = { S = 1e6, A = 0, B = 0, C = 0, D = 0, P = 80000, Q = 10 }
        [tables]
        peak = "rate.csv"
        block = { at = [0, "T", "T + 0.25"], values = "levels", steps = true }
        [flows]
        campaign = { from = "S", rate = "0.6 * S if 2 * T <= t < 2 * T + half else 0" }
        a = { to = "A", rate = "peak(t - T)" }
        b = { to = "B", rate = "block(t)" }
        c = { to = "C", rate = "v" }
        d = { to = "D", rate = "(t - T / 3)^half if t > T / 3 else 0" }
        [[changes]]
        name = "v"\nat = "T"\nuntil = 300\nfactor = "half"
        [[changes]]
        name = "v"\nat = 200\nfactor = 3
        [[pulses]]
        from = "P"\nfraction = "half / 2"\nat = [0, "T", 400]
        [[pulses]]
        from = "Q"\nto = "A"\namount = 4\nevery = "T"
    """)
    run = js.simulate(tmp_path / "events.toml", times=[0, 365], rtol=1e-10)
    expected = {"S": 1e6 * np.exp(-0.3), "A": 14, "B": 1.75, "C": 100 + 50 + 150 + 195, "P": 45000}
    expected |= {"Q": 0, "D": (365 - 100 / 3) ** 1.5 / 1.5}
    assert {name: run[name][-1] for name in expected} == pytest.approx(expected, rel=1e-7)


def test_extending_with_values_keeps_the_programs():
    model = js.load_model('extends = "seir-intervention"\nparameters.mu = 0.2\ncompartments.S = 2')
    built_in = js.load_model("seir-intervention")
    assert derivatives(model) == derivatives(built_in, mu=0.2, S=2).expected
    assert (fingerprint(model), theorems_of(model)) == (
        fingerprint(built_in),
        theorems_of(built_in),
    )


def test_extending_adds_and_replaces(tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "sir.toml").write_text(SIR)
    (tmp_path / "more.toml").write_text("""extends = "base/sir.toml"
        compartments.V = 0
        define.beta = "0.3 + t"
        flows.removal.to = "V"
        flows.vaccination = { from = "S", to = "V", rate = "0.1 * S" }""")
    model = js.load_model(tmp_path / "more.toml")
    assert derivatives(model, t=0.3) == {"S": -104.94, "I": 4.94, "R": 0, "V": 100}
    again = model_from_job(json.loads(json.dumps(origin(model))), folder=None)
    assert fingerprint(again) == fingerprint(model)


@pytest.mark.parametrize("name", ["gama", "γ"])
def test_a_misspelt_override_is_pointed_out(name):
    with pytest.warns(js.ResultWarning, match=f"(?s)line 2: '{name}' is new.*'gamma'"):
        js.load_model(f'extends = "sir"\nparameters.{name} = 1')


@pytest.mark.parametrize("moved", ["", 'define.gamma = "0.1"'])
def test_an_inherited_total_is_printed_as_it_is_summed(moved, x64):
    model = js.load_model(f'extends = "sir"\ncompartments.V = 1000\n{moved}')
    assert model.flows["infection"].formula == "beta * S * I / (S + I + R + V)"
    derivative = model.vector_field(0.0, model.initial_state())
    assert derivative["S"] == pytest.approx(-0.3 * 990 * 10 / 2000, rel=1e-12)


def test_a_counter_in_an_inherited_total_is_pointed_out():
    text = 'extends = "sir"\ncompartments.C = 0\nflows.count = { to = "C", rate = "gamma * I" }\n'
    with pytest.warns(js.ResultWarning, match="line 2: 'C' looks like a counter"):
        js.load_model(text)
    with warnings.catch_warnings(action="error"):
        js.load_model(text + 'flows.infection.rate = "beta * S * I / (S + I + R)"')
        js.load_model(text + 'flows.waning = { from = "C", to = "S", rate = "0.1 * C" }')


def test_a_per_capita_rate_is_pointed_out():
    text = 'extends = "sir"\nflows.recovery.rate = '
    with pytest.warns(js.ResultWarning, match="line 2: the rate of 'recovery' does not depend"):
        js.load_model(text + '"gamma"')
    with warnings.catch_warnings(action="error"):
        js.load_model(text + '"gamma if I > 0 else 0"')
        js.load_model(text + '"cured"\ndefine.cured = "gamma * I"')


def test_a_job_or_a_table_is_no_model(tmp_path):
    (tmp_path / "cases.csv").write_text("day,cases\n1,2\n")
    with pytest.raises(js.ModelError, match="data, not a model"):
        js.load_model(tmp_path / "cases.csv")
    with pytest.raises(js.ModelError, match="jaxseir run"):
        js.load_model('task = "simulate"\nmodel = "sir"')


def test_a_file_cannot_extend_itself(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "b.toml"')
    (tmp_path / "b.toml").write_text('extends = "a.toml"')
    with pytest.raises(js.ModelError, match=r"b\.toml, line 1: a\.toml extends itself"):
        js.load_model(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "source",
    [
        "sir.toml",
        'extends = "sir.toml"',
        {"extends": {"extends": "sir.toml"}},
        SIR.replace("1000", '"n.csv"'),
        SIR.replace("1000", '{ file = "n.csv" }'),
        SIR + '[define]\nx = "n.csv"',
        SIR + '[groups]\nage = "n.csv"',
        SIR + '[tables]\nf = "n.csv"',
    ],
    ids=range(8),
)
def test_without_a_folder_no_file_is_read(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sir.toml").write_text(SIR)
    Path("n.csv").write_text("age,people\n1,2\n")
    with pytest.raises(js.InputError, match="cannot name a file"):
        model_from_job(source, folder=None)


def test_text_tables_and_pickles_share_their_programs():
    text = SIR + '[[changes]]\nname = "beta"\nat = "N / 100"\nfactor = 0.5'
    model = js.load_model(text)
    copies = [js.load_model(text), model_from_job(tomllib.loads(text), folder=None)]
    for each in (*copies, pickle.loads(cloudpickle.dumps(model))):
        assert fingerprint(each) == fingerprint(model)
    assert fingerprint(js.load_model(text.replace("/ N", "/ S"))) != fingerprint(model)
    assert js.load_model(text, infected=["I", "R"]).infected == ("I", "R")


def test_damaged_tables_give_a_model_or_our_error():
    rng, refused = random.Random(0), 0
    junk = [None, True, -1, 0, 2.5, 1e308, "", "S", "t", "I @ I", "x.csv", [], {}, [None], [[1]]]
    junk += [["S"], [1, 2], [{}], {"value": None}, {"file": 1}, {"value": {}}, {"a": {"b": 1}}]
    sources = [tomllib.loads(path.read_text()) for path in sorted(ROOT.glob("examples/*_*.toml"))]
    sources = [source for source in sources if "compartments" in source]
    extras = {"tables": {"f": {"at": [0, 1], "values": [1, 2], "steps": True}}, "period": 1}
    extras |= {"bounds": {"I": [0, 1e9]}, "disease_free": {"I": 0}, "region": {"I": [0, 1]}}

    def slots(table):
        for key in table if isinstance(table, dict) else range(len(table)):
            yield table, key
            yield from slots(table[key]) if isinstance(table[key], dict | list) else ()

    for _ in range(300):
        tables = copy.deepcopy({**rng.choice(sources), **extras, "extends": None})
        table, key = rng.choice(list(slots(tables)))
        table[key] = rng.choice(junk)
        try:
            with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
                model_from_job(tables, folder=ROOT / "examples")
        except js.InputError:
            refused += 1
    assert 150 < refused < 300


def test_the_workload_is_the_built_ins_arithmetic():
    def operations(model):
        values = dict(model.parameters)
        jaxpr = jax.make_jaxpr(model.vector_field)(0.0, model.initial_state(), values)
        return [e for e in jaxpr.eqns if e.primitive.name != "convert_element_type"]

    file, built_in = map(js.load_model, (ROOT / "benchmarks/workload.toml", "seir-intervention"))
    assert derivatives(file) == derivatives(built_in).expected
    assert list(file.flows) == list(built_in.flows)
    assert len(operations(file)) <= len(operations(built_in))


def test_the_ebola_example_matches_scipy():
    def derivative(t, y):
        S, E, I = y
        infection = 0.7 * np.exp(-0.12 * max(t - 14, 0)) * S * I / 1e6
        return -infection, infection - E / 9.3, E / 9.3 - I / 7.4

    times = np.arange(0.0, 121, 20)
    expected = solve_ivp(
        derivative, (0, 120), (1e6 - 1, 0, 1), t_eval=times, rtol=1e-12, atol=1e-12
    ).y
    run = js.simulate(ROOT / "examples/ebola_control.toml", times=times, rtol=1e-10)
    np.testing.assert_allclose(run["I"], expected[2], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "compartment", "derivative"),
    [
        ("pulse_vaccination", "I", 1e-4 * (1800 * 0.055 - 100.02)),
        ("seasonal_measles", "S", 0.94 * 5e6 / 18250 - 3.4 * 1.1 * 0.06 * 1250),
        ("vector_host", "V", 0.003),
    ],
)
def test_the_other_examples(name, compartment, derivative):
    model = js.load_model(ROOT / "examples" / f"{name}.toml")
    assert derivatives(model).expected[compartment] == pytest.approx(derivative)
