"""Files as each format was first written. They must keep opening, so never edit or remake them.

The service's store has its sample in `tests/service`.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.jobs import TASKS

STORED = Path(__file__).parent / "stored" / "1"

pytestmark = pytest.mark.filterwarnings("ignore::jaxseir.ResultWarning")


def holds_all_of(new, old):
    """Whether nothing was lost or changed. A later release may add to a result."""
    if isinstance(old, dict):
        return all(key in new and holds_all_of(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


def test_a_job_file_and_its_model_file_run(cli):
    outputs = json.loads(cli("run", STORED / "job.toml", "--json")[1])["result"]["outputs"]
    assert_allclose(outputs["I"][-1], np.exp(-3) * np.array([30, 70]), rtol=1e-6)
    assert_allclose(outputs["V"][-1], 0.75 * np.array([270, 630]))


@pytest.mark.parametrize("task", TASKS)
def test_a_saved_result_opens_whole(task):
    path = STORED / "results" / f"{task}.json"
    result = js.load_result(path)
    assert holds_all_of(result.to_dict(), json.loads(path.read_text("utf-8"))["result"])
    assert len(result.to_frame())
    assert result.summary()


def test_a_saved_fit_opens_with_its_model_and_data():
    fit = js.load_fit(STORED / "fit.json")
    assert holds_all_of(fit.to_dict(), json.loads((STORED / "fit.json").read_text("utf-8")))
    assert (fit.model.name, fit.values["beta"]) == ("sis", pytest.approx(0.25, rel=1e-4))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "a later jaxseir"), ({"result": {}}, "damaged"), ({"job": 1}, "not a saved")],
)
def test_a_result_that_cannot_be_opened_says_why(tmp_path, change, message):
    stored = json.loads((STORED / "results" / "simulate.json").read_text("utf-8"))
    (path := tmp_path / "result.json").write_text(json.dumps(stored | change))
    with pytest.raises(js.InputError, match=message):
        js.load_result(path)
