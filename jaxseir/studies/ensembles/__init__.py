"""Any number of members, drawn, solved and reduced chunk by chunk."""

from jaxseir.studies.ensembles.comparison import Comparison
from jaxseir.studies.ensembles.result import Ensemble
from jaxseir.studies.ensembles.verbs import compare, ensemble

__all__ = ["Comparison", "Ensemble", "compare", "ensemble"]
