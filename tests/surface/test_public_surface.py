"""Pins what programs are written against. Run this file to rewrite `surface.txt`.

A release may add a line, or add an optional argument to one. It may not take anything away.
"""

import dataclasses
import inspect
import tempfile
import typing
from pathlib import Path

import pandas as pd
import typer
from matplotlib.figure import Figure

import jaxseir as js
from jaxseir.cli import app
from jaxseir.jobs import TASKS
from jaxseir.service.app import create_app
from jaxseir.service.settings import Settings

PINNED = Path(__file__).with_name("surface.txt")
ROOT = Path(__file__).parents[2]
COMMANDS = typer.main.get_command(app).commands


def exports():
    for name in js.__all__:
        if inspect.ismodule(thing := getattr(js, name)):
            yield from ((f"js.{name}.{each}", getattr(thing, each)) for each in thing.__all__)
        else:
            yield f"js.{name}", thing


def members(kind):
    """A class's public fields, properties and methods, without those of Python's own bases."""
    found = {}
    for base in reversed([base for base in kind.__mro__ if is_ours(base)]):
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    return {name: member for name, member in found.items() if not name.startswith("_")}


def is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("jaxseir")


def function_in(member):
    inner = (getattr(member, name, None) for name in ("fget", "func", "__func__"))
    return next((each for each in (*inner, member) if inspect.isfunction(each)), None)


def results():
    """Our classes that are exported, or that anything public gives back."""
    found, waiting = {}, [thing for _, thing in exports()]
    while waiting:
        thing = waiting.pop()
        waiting += typing.get_args(thing)
        if function := function_in(thing):
            waiting.append(resolved(function.__annotations__.get("return"), function.__globals__))
        elif is_ours(thing) and found.setdefault(thing, None) is None:
            found[thing] = own = members(thing)
            waiting += own.values()
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            if thing is not js.Model:
                waiting += [field.type for field in fields if field.name in own]
    return found


def resolved(annotation, names):
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, {"pd": pd, "Figure": Figure, "Fit": js.Fit} | names)
    except NameError:
        return None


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


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name, _ in exports() if f"`{name}`" not in reference] == []
    described = [thing for _, thing in exports() if callable(thing)] + list(results())
    assert [thing for thing in described if not thing.__doc__] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
