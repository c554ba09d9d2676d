"""`jaxseir score`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxseir.cli import data as d
from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver

Text = str | None
Exclude = Annotated[
    list[str] | None, Option(metavar="A,B", help="Locations to leave out, such as US.")
]
BaselineModel = Annotated[
    Text, Option(metavar="NAME", help="Which model is the baseline, if its table has several.")
]


@d.with_reading_flags
def score(
    forecasts: Annotated[
        list[str], Argument(metavar="FORECASTS", help="Hubverse files, or folders of them.")
    ],
    file: Annotated[
        str,
        Argument(
            metavar="TRUTH",
            help="A table of date, location and value. Read any other with --value and --by.",
        ),
    ],
    source: dict,
    baseline: Annotated[
        Text,
        Option(
            metavar="NAME|FILE",
            help="A model among the forecasts, or another table. By default it is flat.",
        ),
    ] = None,
    baseline_model: BaselineModel = None,
    target: Annotated[Text, Option(help="Which to score, if there are several.")] = None,
    horizons: Annotated[list[str] | None, Option(metavar="0,1", help="By default, all.")] = None,
    exclude: Exclude = None,
    by: Annotated[Text, Option(metavar="COLUMN", help="The truth's column of locations.")] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Score anyone's hubverse forecasts. --since and --until choose their reference dates."""
    dates = {name: source.pop(name, None) for name in ("since", "until")}
    plain = by is None and source.keys() <= {"file", "base64", "name"}
    job = {"task": "score", "forecasts": forecasts, "truth" if plain else "data": source, "by": by}
    named = baseline and not (Path(baseline).suffix.lower() in _TABLES or os.path.exists(baseline))
    job |= {"baseline_model": baseline_model, "baseline_model" if named else "baseline": baseline}
    job |= {"target": target, "horizons": o.names(horizons), "exclude": o.names(exclude)}
    deliver(job | dates, as_json, out, plot)


_TABLES = (".csv", ".parquet", ".gz", ".xlsx")
COMMANDS = (score,)
