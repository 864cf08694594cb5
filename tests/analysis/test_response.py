"""The periodic state against converged time stepping."""

import numpy as np
import pytest
from reference_cases import CASES, case, relative_error, run

import fem_crista
from fem_crista.cli import main


@pytest.mark.parametrize("omega", [15, 150, 600])  # 1/τ0 is 150 per s
def test_response_equals_the_first_harmonic_of_a_long_run(omega):
    steps, periods = 300, int(np.ceil(0.25 * omega / (2 * np.pi))) + 1
    time = {"periods": periods, "steps_per_period": steps, "scheme": "bdf2"}
    values = {"drive.angular_frequency": f"{omega} / s", "time": time, "output.every": 10}
    stepped = run("tube_fast_drive", values)
    result = fem_crista.response(case("tube_fast_drive"), angular_frequencies_per_s=[omega])
    against_drive = -np.exp(-1j * omega * stepped.times[-30:]) / 15
    for field in ("h_per_nm", "u_n_nm"):
        harmonic = against_drive @ stepped.profiles[field][-30:]
        assert relative_error(getattr(result, field)[0], harmonic) < 1e-3


def test_command_writes_a_lag_that_grows_with_frequency(tmp_path):
    frequencies = ["--angular-frequency", "1 / s", "--angular-frequency", "1 / ms"]
    assert (
        main(["response", str(CASES / "tube_fast_drive.toml"), "-o", str(tmp_path), *frequencies])
        == 0
    )
    table = np.genfromtxt(tmp_path / "response.csv", delimiter=",", names=True)
    assert table["angular_frequency_per_s"] == pytest.approx([1, 1000])
    assert table["u_n_phase_deg"][1] < table["u_n_phase_deg"][0] < 0
    assert (tmp_path / "response.png").stat().st_size > 0
