"""The built-in models. Each function takes keywords that set defaults."""

from functools import cache
from pathlib import Path

from jaxseir.core.errors import unknown_name
from jaxseir.model.model import Model
from jaxseir.models.intervention import seir_intervention
from jaxseir.models.ratio import seir_ratio
from jaxseir.models.saturated import seis_saturated
from jaxseir.models.textbook import seir, seirs, sir, sis

__all__ = [
    "NAMES",
    "seir",
    "seir_intervention",
    "seir_ratio",
    "seirs",
    "seis_saturated",
    "sir",
    "sis",
]

_BUILDERS = {
    "seir-intervention": seir_intervention,
    "seis-saturated": seis_saturated,
    "seir-ratio": seir_ratio,
    "sir": sir,
    "sis": sis,
    "seir": seir,
    "seirs": seirs,
}
FILES = {name: Path(__file__).with_name(f"{name}.toml") for name in ("influenza", "covid")}
"""Where the built-ins that are model files lie."""
NAMES = (*_BUILDERS, *FILES)
"""What `js.load_model` knows by name."""


@cache
def built_in(name: str) -> Model:
    """One of those that are written in Python."""
    if name not in _BUILDERS:
        raise unknown_name("model", name, _BUILDERS)
    return _BUILDERS[name]()
