"""Warning filters name a class by its module, as in `ignore::jaxseir.errors.ResultWarning`."""

from jaxseir.core.errors import ResultWarning as ResultWarning
