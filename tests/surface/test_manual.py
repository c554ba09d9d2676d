"""The manual against the product. Its Python snippets run as tests of their own."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from jaxseir.cli import app
from jaxseir.jobs import TASKS, parse_job

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def blocks(language):
    for page in PAGES:
        yield from re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands():
    for block in blocks("sh"):
        yield from re.findall(r"(?m)^(?:\w+=\S+ )*jaxseir (.*)", block.replace("\\\n", ""))


def test_the_pages_that_are_written_by_hand_stay_short():
    text = "".join(page.read_text("utf-8") for page in PAGES[1:])
    by_hand = re.sub(r"<!-- findings -->.*?<!-- end of findings -->", "", text, flags=re.DOTALL)
    assert len(by_hand.split()) < 18_000


@pytest.mark.parametrize("line", list(commands()), ids=lambda line: line.split()[0])
def test_a_command_in_the_manual_takes_its_flags(line):
    name, *arguments = shlex.split(line, comments=True)
    assert COMMANDS[name].make_context(name, arguments).args == []


@pytest.mark.parametrize("text", [block for block in blocks("toml") if "task =" in block], ids=len)
def test_a_job_in_the_manual_is_valid(text):
    description = tomllib.loads(text)
    assert isinstance(parse_job(description), TASKS[description["task"]])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}
