"""Parameters as bounded functions of time, chosen to minimise a cost."""

from jaxseir.studies.control.result import Constraint, ControlPlan
from jaxseir.studies.control.verb import optimal_control

__all__ = ["Constraint", "ControlPlan", "optimal_control"]
