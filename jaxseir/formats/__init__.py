"""Models from names, model files and SBML."""

import os
from typing import TypeAlias

from jaxseir import models
from jaxseir.model.model import Model

ModelLike: TypeAlias = Model | str | os.PathLike[str]


def load_model(source: ModelLike) -> Model:
    """A model from a built-in's name. A model is returned as it is."""
    return source if isinstance(source, Model) else models._built_in(str(source))


def model_from_job(source, *, folder, infected=None) -> Model:
    return load_model(source)


def constant(text: str, name: str) -> float:
    top, _, bottom = text.partition("/")
    return float(top) / float(bottom or 1)
