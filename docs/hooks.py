"""For MkDocs: the reference is made from the docstrings, the commands and the jobs."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import griffe
import typer

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxseir as js
from docs.public import exports, results
from jaxseir.cli import app
from jaxseir.jobs import TASKS

# The modules of `jaxseir.data` whose docstrings hold its rules.
READING = {
    "Files": "io.sources",
    "Layouts": "series.layout",
    "Numbers": "parse.numbers",
    "Dates": "parse.dates",
    "Periods": "series.periods",
    "Sums": "series.repeats",
    "Matrices": "tables",
}


class Filled(griffe.Extension):
    """This one docstring is completed when its module is imported."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.name == "read_counts" and func.docstring:
            func.docstring.value = inspect.cleandoc(js.read_counts.__doc__ or "")


def on_page_markdown(markdown: str, page: object, **_: object) -> str:
    # The site does not hold the source or the examples, so a link to one is left as its text.
    markdown = re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", markdown)
    if page.file.src_uri != "reference.md":
        return markdown
    return "\n".join([markdown, *_python(), *_reading(), *_commands(), *_jobs()])


def _entry(heading: str, path: str, more: str = "") -> str:
    return f"\n### {heading}\n\n::: {path}\n{more}"


def _python() -> Iterator[str]:
    named = {thing: name for name, thing in exports() if callable(thing)}
    for title, things in (
        ("Functions", filter(inspect.isroutine, named)),
        ("Classes", sorted(results(), key=lambda kind: kind.__name__)),
    ):
        yield f"\n## {title}"
        for thing in things:
            path = f"{thing.__module__}.{thing.__qualname__}"
            yield _entry(named.get(thing, thing.__name__), path)


def _reading() -> Iterator[str]:
    yield "\n## How files are read"
    for heading, module in READING.items():
        yield _entry(heading, f"jaxseir.data.{module}", "    options: {members: false}")


def _commands() -> Iterator[str]:
    yield "\n## Commands"
    for name, command in typer.main.get_command(app).commands.items():
        yield f"\n### jaxseir {name}\n\n{inspect.cleandoc(command.help or '')}\n"
        for flag in command.params:
            yield f"- `{', '.join(flag.opts)}` {getattr(flag, 'help', None) or ''}"


def _jobs() -> Iterator[str]:
    yield "\n## Tasks"
    for task, job in TASKS.items():
        yield f"\n### The task {task}\n\n{inspect.cleandoc(job.__doc__ or '')}\n"
        for name, field in job.model_fields.items():
            yield f"- `{name}` {field.description or ''}"
