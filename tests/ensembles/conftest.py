import numpy as np
import pytest

import jaxseir as js


@pytest.fixture(scope="session")
def job():
    """The arguments of one small ensemble, so that tests share its compiled program."""
    return {
        "model": "sir",
        "values": {"beta": "uniform(0.2, 0.5)", "gamma": "lognormal(0.1, 0.2)"},
        "times": np.arange(0.0, 365, 7),
        "outputs": ["I", "infection"],
        "measures": ["peak(I)", "peak_time(I)", "final(R)", "total(infection)"],
        "thresholds": ["peak(I) > 300"],
        "n": 3000,
    }


@pytest.fixture(scope="session")
def study(job):
    return js.ensemble(**job)


@pytest.fixture
def sketched(monkeypatch):
    """Keep no member, as in an ensemble of many millions."""
    monkeypatch.setattr("jaxseir.studies.ensembles.work.KEPT_MEMBERS", 0)
