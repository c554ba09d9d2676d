"""`jaxseir report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxseir.analysis.options import AT, STARTS
from jaxseir.analysis.symbolic.options import TIME_LIMIT
from jaxseir.cli import options as o
from jaxseir.cli.analysis import Region
from jaxseir.cli.deliver import check_destination, deliver, note
from jaxseir.core.options import PLACEMENT, SEED

if TYPE_CHECKING:
    from jaxseir.analysis.paper.report import Report


@o.with_flags(AT, STARTS, SEED, TIME_LIMIT, *PLACEMENT)
def report(
    model: o.ModelName,
    out: Annotated[
        list[Path] | None, Option(help="Write a .html or a .tex file. Without it, print the text.")
    ] = None,
    settings: o.Set = None,
    infected: o.Infected = None,
    parameter: Annotated[
        str | None, Option(help="What varies in the bifurcation diagram. By default, transmission.")
    ] = None,
    span: Annotated[tuple[str, str] | None, Option(metavar="LOW HIGH", help="Its range.")] = None,
    region: Region = None,
    as_json: o.Json = False,
    **options: object,
) -> None:
    """Write the diagram, equations, R0, equilibria, stability and bifurcations as one document."""
    for path in out or ():
        check_destination(path, "--out", (".html", ".tex"))
    job = {"task": "report", "parameter": parameter, "span": span and [*span]}
    job |= o.model_fields(model, settings, infected) | options
    job["region"] = o.values(region, "--region") or None

    def text(result: "Report") -> str:
        if not out:
            return result.summary()
        left_out = [f"No {section}: {reason}" for section, reason in result.missing.items()]
        return "\n".join([f"Report of {result.name}", *left_out])

    deliver(job, as_json, None, None, text=text, also=dict.fromkeys(out or (), _write))


def _write(result: "Report", path: Path) -> None:
    result.save(path)
    note(f"wrote {path}")


COMMANDS = (report,)
