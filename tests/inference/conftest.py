import pytest

import jaxseir as js
from tests.inference import reference


@pytest.fixture(scope="session")
def fit_sir():
    """Fits that share one compiled solve: SIR's infections, with β and the seed unknown."""

    def fit(counts, *more, values=None, **options):
        fixed = reference.FIXED | (values or {})
        return js.fit("sir", {"infection": counts}, ["beta", "I", *more], fixed, **options)

    return fit


@pytest.fixture(scope="session")
def cases():
    return reference.noisy(0.3 * reference.infections())


@pytest.fixture(scope="session")
def fit(fit_sir, cases):
    return fit_sir(cases, "reporting")
