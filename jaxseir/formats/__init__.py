"""Models from names, model files and SBML."""

from jaxseir.formats.expressions.semantics import constant, expression
from jaxseir.formats.loading import ModelLike, load_model, model_from_job, origin

__all__ = ["ModelLike", "constant", "expression", "load_model", "model_from_job", "origin"]
