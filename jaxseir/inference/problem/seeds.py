"""Which compartments share one population, so that the uninfected limit the seed."""

from jaxseir.model.model import Model


def joined(model: Model, name: str) -> set[str]:
    """The compartments that flows lead to or from this one, however indirectly, and itself.

    Equations do not say who moves where, so there it is all of them.
    """
    if not model.flows:
        return set(model.compartments)
    links = [{f.source, f.target} for f in model.flows.values() if f.source and f.target]
    found = {name}
    for _ in links:
        found = found.union(*(link for link in links if link & found))
    return found
