"""What users stored in format 1 opens in every later release.

tests/format1 holds two runs that were stopped half way. Never regenerate them: migrate instead.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from reference_cases import relative_error

import fem_crista

STORED = Path(__file__).with_name("format1")


def last_fields(result):
    frame = result.frames[-1]
    return frame.columns if isinstance(frame, fem_crista.Profile) else frame.fields


@pytest.mark.parametrize("name", ["tube", "surface"])
def test_a_stored_result_opens_whole(name):
    result = fem_crista.load_result(STORED / name)
    assert result.case == fem_crista.load_case(STORED / name / "case.toml")
    assert result.times == pytest.approx([0, np.pi / 400])
    assert result.history["drive"] == pytest.approx([0, np.sin(np.pi / 8) ** 2, 0.5])
    assert result.summary["status"] == "interrupted"
    key = "h_per_nm" if name == "tube" else "h_per_nm2"
    largest = result.history[key.replace("h_", "h_max_")][-1]
    assert last_fields(result)[key].max() == pytest.approx(largest, rel=1e-3)


@pytest.mark.parametrize("name", ["tube", "surface"])
def test_a_stored_checkpoint_resumes_to_the_unbroken_run(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    case = fem_crista.load_case(folder / "case.toml")
    assert fem_crista.run(case, folder, resume=True)["status"] == "done"
    resumed, unbroken = fem_crista.load_result(folder), fem_crista.simulate(case)
    assert resumed.times == pytest.approx(unbroken.times)
    for key, values in last_fields(unbroken).items():
        assert relative_error(last_fields(resumed)[key], values) < 1e-6, key
