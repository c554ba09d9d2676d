"""Flow diagrams and reports."""

import html
import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxseir as js
from jaxseir.analysis.paper.routing import sampled
from jaxseir.analysis.symbolic.markup import latex_name, mathml

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKUP = r"<script>x</script> & \input{a} $x^2$ 100% #_~"
BRANCHING = """
infected = ["E", "A", "I"]
parameters = { Lambda = 1, beta = 2, sigma = 1, p = 0.4, gamma = 1, mu = 0.1, omega = 0.2, xi = 3 }
compartments = { S = 9, E = 1, A = 0, I = 0, R = 0 }
[equations]
S = "Lambda - beta * S * (I + A) + omega * R - mu * S"
E = "beta * S * (I + A) - (sigma + mu) * E"
A = "p * sigma * E - (gamma + mu) * A"
I = "(1 - p) * sigma * E - (gamma + mu) * I"
R = "gamma * (I + A) - (omega + mu) * R"
"""


def test_arrows_are_read_from_equations_and_nothing_overlaps():
    drawn = js.diagram(BRANCHING)
    assert {(x.source, x.target): x.rate for x in drawn._edges} == {
        (None, "S"): "Lambda",
        ("S", "E"): "beta*S*(A + I)",
        ("E", "A"): "sigma*p*E",
        ("E", "I"): "sigma*(1 - p)*E",
        ("A", "R"): "gamma*A",
        ("I", "R"): "gamma*I",
        ("R", "S"): "omega*R",
        **{(name, None): f"mu*{name}" for name in "SEAIR"},
    }
    areas = [(x.label.at, x.size) for x in drawn._boxes]
    areas += [(x.label.at, x.label.size) for x in drawn._edges]
    for (a, size), (b, other) in itertools.combinations(areas, 2):
        assert np.any(np.abs(np.subtract(a, b)) >= np.add(size, other) / 2)
    for edge, (at, size) in itertools.product(drawn._edges, areas):
        assert np.any(np.abs(sampled(edge.curve) - at) >= np.divide(size, 2), axis=1).all()
    svg = ElementTree.fromstring(drawn.svg())
    assert len(svg.findall("{*}rect")) == 5 and len(svg.findall("{*}polygon")) == 12
    assert drawn.tikz().count(r"\draw[->") == 12 and len(drawn.plot().axes[0].patches) > 29


def test_what_moves_nobody_and_pulses_have_their_own_arrows():
    kinds = {
        x[:2]: x[3] for x in js.diagram(EXAMPLES / "vector_host.toml").to_frame().itertuples(False)
    }
    assert kinds["I", "V"] == kinds["V", "I"] == "influence"
    last = js.diagram(EXAMPLES / "pulse_vaccination.toml")._edges[-1]
    assert (last.source, last.target, last.kind) == ("S", "R", "pulse")
    many = js.Model(
        "m", {f"C{k}": 1 for k in range(41)}, flows={"out": js.Flow("C0", None, lambda *_: 0.0)}
    )
    with pytest.raises(js.InputError, match="at most 40"):
        js.diagram(many)


def test_names_are_set_as_a_paper_would_and_labels_stay_text():
    names = {"beta_H": r"\beta_{H}", "k1": "k_{1}", "E.2[old]": r"E_{2,\mathrm{old}}"}
    assert {name: latex_name(name) for name in names} == names
    element = ElementTree.fromstring(mathml(latex_name(f"S[{MARKUP}]")))
    assert "".join(element.itertext()).replace("\xa0", " ") == f"S{MARKUP}"
    assert not element.findall(".//{*}script")


def test_the_command_writes_a_whole_report_in_which_text_stays_text(cli):
    Path("m.toml").write_text(
        f"""
        extends = "sis"
        name = '{MARKUP}'
        description = '{MARKUP}'
        parameters.beta = {{ value = 0.3, description = '{MARKUP}' }}
        """
    )
    assert cli("report", "m.toml", "--out", "m.html", "--out", "m.tex", "--starts", "0")[0] == 0
    page, paper = (Path(f"m.{kind}").read_text("utf-8") for kind in ("html", "tex"))
    assert "<script" not in page and page.count(html.escape(MARKUP)) == 5
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert r"\input" not in paper and not re.search(r"(?<!\\)#_|100%|\$x\^2", paper)
    assert paper.count("{") == paper.count("}") and paper.count(r"\begin{tikzpicture}") == 2
    for text in (page, paper):
        assert "Global stability is proved" in text and "LaSalle" in text
        assert "transcritical" in text and "Left out" not in text
    assert r"\mathcal{R}_{0} &= \frac{\beta}{\gamma}" in paper

    status, _, errors = cli("report", "m.toml", "--out", "m.pdf")
    assert status == 2 and ".html or .tex" in errors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter": "bta"}, "Did you mean 'beta'"),
        ({"span": (0, 1)}, "needs its `parameter`"),
        ({"parameter": "beta", "span": (1, 0)}, "rising"),
    ],
)
def test_a_report_refuses_a_bad_span_before_any_work(options, message):
    with pytest.raises(js.InputError, match=message):
        js.report("sis", **options)
