"""The arguments and flags that commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxseir.core.errors import InputError

_SOLVING, _RESULT = "Solving", "Result"

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A built-in's name, or a model file or SBML file.")
]
Set = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="NAME=VALUE", help="A parameter or an initial value, as in gamma=1/4.1."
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
Start = Annotated[float | None, Option(help="When the run starts. By default, 0.")]
Until = Annotated[
    float | None, Option(help="The last output time. By default, 100 after the start.")
]
Every = Annotated[float | None, Option(help="The spacing of output times. By default, 1.")]
Seed = Annotated[int | None, Option(help="The seed of the random draws.")]
Rtol = Annotated[float | None, Option(help="Relative tolerance.", rich_help_panel=_SOLVING)]
Atol = Annotated[float | None, Option(help="Absolute tolerance.", rich_help_panel=_SOLVING)]
Solver = Annotated[
    str | None,
    Option(help="auto, implicit, or a diffrax solver's name.", rich_help_panel=_SOLVING),
]
MaxSteps = Annotated[
    int | None, Option(help="The steps that a member may take.", rich_help_panel=_SOLVING)
]
Dtype = Annotated[str | None, Option(help="float64 or float32.", rich_help_panel=_SOLVING)]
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


def assignments(pairs: list[str] | None, flag: str) -> dict[str, str]:
    """`["a=1", "b=2"]` as a mapping."""
    found: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name!r} twice: {found[name]} and {value}")
    return found


def values(pairs: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """A job's `values`. A list needs its brackets, so that a decimal comma makes no batch."""
    found: dict[str, Any] = assignments(pairs, flag)
    for name, text in found.items():
        if text.startswith("[") and text.endswith("]"):
            found[name] = names([text[1:-1]])
        elif re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
            plain = text.replace(",", "")
            raise InputError(f"{flag} {name}={text}: leave out the commas, as in {name}={plain}")
        elif re.fullmatch(r"[-+\d.e]+(,\s*[-+\d.e]+)+", text):
            raise InputError(
                f"{flag} {name}={text}: write decimals with a point, and a list as {name}=[{text}]"
            )
    return found


def names(given: str | list[str] | None) -> list[str] | None:
    """Names from flags that may be repeated or hold commas. Commas in parentheses stay."""
    if not given:
        return None
    joined = given if isinstance(given, str) else ",".join(given)
    return [name.strip() for name in re.split(r",(?![^(]*\))", joined) if name.strip()]


def model_fields(model: str, settings: list[str] | None, infected: str | None) -> dict[str, Any]:
    """The fields that every job has."""
    return {"model": model, "values": values(settings), "infected": names(infected)}
