"""What is public in Python. The reference lists it, and a test pins it."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxseir as js


def exports() -> Iterator[tuple[str, Any]]:
    for name in js.__all__:
        if inspect.ismodule(thing := getattr(js, name)):
            yield from ((f"js.{name}.{each}", getattr(thing, each)) for each in thing.__all__)
        else:
            yield f"js.{name}", thing


def members(kind: type) -> dict[str, Any]:
    """A class's public fields, properties and methods, without those of Python's own bases."""
    found = {}
    for base in reversed([base for base in kind.__mro__ if is_ours(base)]):
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    return {name: member for name, member in found.items() if not name.startswith("_")}


def is_ours(thing: Any) -> bool:
    return inspect.isclass(thing) and thing.__module__.startswith("jaxseir")


def function_in(member: Any) -> Callable | None:
    inner = (getattr(member, name, None) for name in ("fget", "func", "__func__"))
    return next((each for each in (*inner, member) if inspect.isfunction(each)), None)


def results() -> dict[type, dict[str, Any]]:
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


def resolved(annotation: Any, names: dict[str, Any]) -> Any:
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, {"pd": pd, "Figure": Figure, "Fit": js.Fit} | names)
    except NameError:
        return None
