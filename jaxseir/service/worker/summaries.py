"""What a job is of, in a line, so that a list of jobs tells them apart."""

from textwrap import shorten

from jaxseir.core.records import Record

MAX_CHARACTERS = 240
_TELLING = (
    "by", "estimate", "scenarios", "parameter", "span", "axes", "grid", "controls", "measures",
    "vary", "values", "n", "until", "horizon", "backtest",
)  # fmt: skip
_ENTRIES = 6


def about(description: Record) -> str:
    """As in `onset from states.csv (state = Ohio); estimate beta, I; horizon 28`."""
    data = description.get("data") or {}
    sources = {"data": data} if description["task"] == "data" else data
    parts = [_series(name, source) for name, source in sources.items()]
    given = description | {"scenarios": [*description.get("scenarios", ())]}
    parts += [f"{name} {_text(given[name])}" for name in _TELLING if given.get(name)]
    return shorten("; ".join(parts), MAX_CHARACTERS, placeholder=" ...")


def _series(name: str, source: Record) -> str:
    chosen = {key: source[key] for key in ("value", "since", "until") if source.get(key)}
    chosen = (source.get("where") or {}) | chosen
    file = f" from {source['name']}" if source.get("name") else ""
    return f"{name:.60}{file}" + (f" ({_text(chosen)})" if chosen else "")


def _text(value: object) -> str:
    if isinstance(value, dict | list):
        entries = [
            f"{entry:.60} = {_text(value[entry])}" if isinstance(value, dict) else _text(entry)
            for entry in [*value][:_ENTRIES]
        ]
        return ", ".join(entries + ["..."] * (len(value) > _ENTRIES))
    return f"{value:.8g}" if isinstance(value, float) else f"{value!s:.60}"
