"""What a model that is made in Python may give as text. `model.text` reaches it."""

from jaxseir.formats.distributions import as_distribution
from jaxseir.formats.expressions.conditions import as_condition
from jaxseir.formats.expressions.semantics import Scope, read_text
from jaxseir.formats.expressions.syntax import as_typed
from jaxseir.formats.expressions.trees import Formula
from jaxseir.model.parts import Condition, OfState
from jaxseir.model.spec import ModelSpec

__all__ = ["as_distribution", "condition", "size"]


def condition(text: str, model: ModelSpec) -> Condition:
    tree = read_text(text, Scope.of(model), "a condition")
    return as_condition(Formula(tree, as_typed(text)), model.definitions)


def size(text: str, model: ModelSpec) -> OfState:
    return OfState(Formula(read_text(text, Scope.of(model), "a pulse"), as_typed(text)))
