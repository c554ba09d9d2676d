"""What a `"proved"` rests on."""

import textwrap
from dataclasses import dataclass

from jaxseir.core.results import Summarised
from jaxseir.model.theorems import Theorem


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Summarised):
    """A Lyapunov function, and the argument that was verified with it.

    The argument is exact. The numbers here are rounded from the ones that it used.

    Attributes:
        family: `"linear"`, `"Volterra"` or `"Goh"`, or `"theorem"` for that of a built-in model.
        function: V as an expression, in which `S_star` is S at the equilibrium.
        weights: The coefficient of each state's part of V.
        region: The starts that go to the equilibrium.
        steps: The argument, a sentence for each step.
        tex: What `latex()` gives.
    """

    family: str
    function: str
    weights: dict[str, float]
    region: str
    steps: tuple[str, ...]
    tex: str

    def latex(self) -> str:
        """V, for display math."""
        return self.tex

    def summary(self) -> str:
        # V is often a compartment, and so is L.
        steps = [
            textwrap.fill(step, 96, initial_indent=f"  {at}. ", subsequent_indent="     ")
            for at, step in enumerate(self.steps, 1)
        ]
        return "\n".join([f"ℒ = {self.function}", *steps, f"So it attracts {self.region}."])


def from_theorem(theorem: Theorem) -> Certificate:
    steps = "The manual's page on the papers proves this theorem.", f"Here {theorem.reason}."
    region = "every start" + " with some infection" * (theorem.kind == "endemic")
    return Certificate(
        "theorem", theorem.function, {}, region, steps, rf"\mathcal{{L}} = {theorem.tex}"
    )
