"""Pins what programs are written against. `make surface` rewrites `surface.txt`.

A release may add a line, or add an optional argument to one. It may not take anything away.
"""

import inspect
import tempfile
from pathlib import Path

import typer

import jaxseir as js
from docs.public import exports, is_ours, results
from jaxseir.cli import app
from jaxseir.jobs import TASKS
from jaxseir.service.app import create_app
from jaxseir.service.settings import Settings

PINNED = Path(__file__).with_name("surface.txt")
COMMANDS = typer.main.get_command(app).commands


def signature(thing):
    whole = inspect.signature(thing)
    bare = [
        each.replace(annotation=each.empty)
        for each in whole.parameters.values()
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    return str(inspect.Signature(bare))


def python_lines():
    for name, thing in exports():
        is_error = is_ours(thing) and issubclass(thing, Exception)
        made_by_users = callable(thing) and not is_error and thing not in (js.Run, js.Fit)
        yield name + (signature(thing) if made_by_users else "")
    for kind, own in results().items():
        methods = {k: getattr(kind, k) for k in own if inspect.isroutine(getattr(kind, k, None))}
        methods = {name: method for name, method in methods.items() if callable(method)}
        if attributes := sorted(own.keys() - methods.keys()):
            yield f"{kind.__name__}: {' '.join(attributes)}"
        yield from (f"{kind.__name__}.{name}{signature(f)}" for name, f in methods.items())


def front_lines():
    for name, command in COMMANDS.items():
        arguments = [p.name.upper() for p in command.params if p.param_type_name == "argument"]
        flags = [flag for p in command.params for flag in p.opts if flag.startswith("-")]
        yield " ".join(["jaxseir", name, *arguments, *sorted(flags)])
    for task, job in TASKS.items():
        schema = job.model_json_schema()
        for name, part in {"": schema, **schema.get("$defs", {})}.items():
            if "properties" in part:
                yield f"job {name or task}: {' '.join(sorted(part['properties']))}"
    with tempfile.TemporaryDirectory() as folder:
        description = openapi(create_app(Settings(store=Path(folder, "jobs.db"))))
    for path, methods in description["paths"].items():
        yield from (f"route {method.upper()} {path}" for method in methods)


def openapi(service):
    """The description of the FastAPI application inside the service's guards."""
    while not hasattr(service, "openapi"):
        is_function = inspect.isfunction(service)
        service = inspect.getclosurevars(service).nonlocals["app"] if is_function else service.app
    return service.openapi()


def surface():
    return sorted({*python_lines(), *front_lines()})


def test_the_public_surface_is_as_pinned():
    assert surface() == PINNED.read_text("utf-8").splitlines()


def test_every_public_name_has_a_docstring():
    described = [thing for _, thing in exports() if callable(thing)] + list(results())
    assert [thing for thing in described if not thing.__doc__] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
