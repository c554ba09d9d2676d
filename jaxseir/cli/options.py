"""The arguments and flags that commands share."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from jaxseir.core import options
from jaxseir.core.errors import InputError

_SOLVING, _RESULT = "Solving", "Result"
_DEEPEST_LIST = 16

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A built-in's name, or a model file or SBML file.")
]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="A parameter or an initial value, as in gamma=1/4.1 or 'I\\[old]=5'.",
    ),
]
Infected = Annotated[
    str | None, Option(metavar="A,B", help="The infected compartments, if the model does not say.")
]
Outputs = Annotated[
    list[str] | None,
    Option(
        "--outputs", metavar="A,B", help="Compartments, flows (their incidence) or definitions."
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS", help="A Dask scheduler to spread the work.", rich_help_panel=_SOLVING
    ),
]
Json = Annotated[
    bool, Option("--json", help="Print JSON, with the job and versions.", rich_help_panel=_RESULT)
]
Out = Annotated[
    Path | None, Option(help="Write a .csv, .parquet or .json file.", rich_help_panel=_RESULT)
]
Plot = Annotated[
    Path | None, Option(help="Write a .png, .svg or .pdf figure.", rich_help_panel=_RESULT)
]


Command = TypeVar("Command", bound=Callable[..., None])


def with_flags(*wanted: options.Option) -> Callable[[Command], Command]:
    """Give a command a flag for each option, which arrives among its `**options`.

    A flag that is not given is None, and so is left to the job's default.
    """

    def parameter(option: options.Option) -> inspect.Parameter:
        plain = option.default is None or option.kind is bool
        shown = "" if plain else f" By default, {option.default}."
        panel = (
            _SOLVING if option in (*options.SOLVING, options.DTYPE, *options.PLACEMENT) else None
        )
        flag = Option(
            f"--{option.name.replace('_', '-')}",
            help=option.help + shown,
            rich_help_panel=panel,
            metavar="NUMBER|DATE" if option.dates else None,
        )
        kind = Annotated[(str if option.dates else option.kind) | None, flag]
        return inspect.Parameter(
            option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind
        )

    def decorate(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        vars(command)["__signature__"] = inspect.Signature([*own, *map(parameter, wanted)])
        return command

    return decorate


def assignments(pairs: list[str] | None, flag: str) -> dict[str, str]:
    """`["a=1", "b=2"]` as a mapping."""
    found: dict[str, str] = {}
    for pair in pairs or ():
        # An `=` in brackets belongs to the name, as in I[age=old]=5.
        parts = re.fullmatch(r"((?:[^=[]|\[[^]]*\])*)=(.*)", pair, re.DOTALL)
        name, value = map(str.strip, parts.groups()) if parts else ("", "")
        if not (name and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name!r} twice: {found[name]} and {value}")
    return found


def values(pairs: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """A job's `values`. A list needs its brackets, so that a decimal comma makes no batch."""
    found: dict[str, Any] = assignments(pairs, flag)
    for name, text in found.items():
        if text.startswith("[") and text.endswith("]"):
            found[name] = _listed(text)
        elif re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
            plain = text.replace(",", "")
            raise InputError(f"{flag} {name}={text}: leave out the commas, as in {name}={plain}")
        elif re.fullmatch(r"[-+\d.e]+(,\s*[-+\d.e]+)+", text):
            raise InputError(
                f"{flag} {name}={text}: write decimals with a point, and a list as {name}=[{text}]"
            )
    return found


def _listed(text: str, depth: int = 0) -> str | list:
    """`[[1, 2], [3, 4]]` as lists of text."""
    if text[:1] + text[-1:] != "[]" or depth == _DEEPEST_LIST:
        return text
    return [_listed(entry, depth + 1) for entry in names(text[1:-1]) or ()]


def names(given: str | list[str] | None) -> list[str] | None:
    """Names from flags that may be repeated or hold commas. Commas in brackets stay."""
    if not given:
        return None
    joined = given if isinstance(given, str) else ",".join(given)
    found, depth = [""], 0
    for piece in re.findall(r"""'[^']*'|"[^"]*"|.""", joined):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "," and depth <= 0:
            found.append("")
        else:
            found[-1] += piece
    return [name.strip() for name in found if name.strip()]


def model_fields(
    model: str | None, settings: list[str] | None, infected: str | None
) -> dict[str, Any]:
    """The fields that every job has."""
    return {"model": model, "values": values(settings), "infected": names(infected)}
