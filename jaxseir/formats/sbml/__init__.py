"""SBML, through python-libsbml. What cannot be honoured is refused by name."""

from collections.abc import Sequence

from jaxseir.core.errors import ModelError
from jaxseir.formats.sbml.assembly import assemble
from jaxseir.formats.sbml.reading import read_source
from jaxseir.model.model import Model


def read_sbml(text: str, name: str, infected: Sequence[str]) -> Model:
    """The model in an SBML document. `name` is what errors call the file."""
    try:
        return assemble(read_source(text, name), infected)
    except ModelError as error:
        raise ModelError(f"{name}: {error}", code=error.code, field=error.field) from None
