"""`jaxseir models`."""

import json
from typing import Annotated

from typer import Argument

from jaxseir.cli import options as o
from jaxseir.cli.deliver import noting_warnings


def models(
    model: Annotated[
        str | None, Argument(metavar="[MODEL]", help="A built-in's name, or a file to check.")
    ] = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
) -> None:
    """List the built-in models, or check one model and print its equations."""
    from jaxseir.core.display import columns
    from jaxseir.formats import load_model
    from jaxseir.model.printing import as_dict
    from jaxseir.models import NAMES

    if model is None:
        listed = [load_model(name) for name in NAMES]
        table = columns(("name", "what it is"), [(m.name, m.description) for m in listed])
        print(json.dumps([as_dict(m) for m in listed]) if as_json else table)
    else:
        with noting_warnings():
            loaded = load_model(model, infected=o.names(infected))
        print(json.dumps(as_dict(loaded)) if as_json else loaded)
