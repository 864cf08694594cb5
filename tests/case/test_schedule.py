from pathlib import Path

import pytest

from fem_crista import InputError, load_case
from fem_crista.case.schedule import schedule, waveform

TUBE = Path(__file__).parents[1] / "cases/tube_table1.toml"


def tabulated(tmp_path, text, duration="3 s"):
    (path := tmp_path / "drive.csv").write_text(text)
    time = {"duration": duration, "step": "0.1 s"}
    return waveform(load_case(TUBE, {"drive": {"file": path}, "time": time}))


@pytest.mark.parametrize(
    "text",
    [
        "t_s,f\n0,0\n1,0.5\n2,1\n3,0.5",
        "f;Time (ms)\n0,5;3000\n0;0\n1;2000\n0;0",
        "t [s]\tf (%)\n0\t0\n2\t100\n3\t50",
    ],
)
def test_a_table_is_interpolated_linearly(tmp_path, text):
    drive = tabulated(tmp_path, text)
    assert [drive.level(t) for t in (0, 0.5, 2, 2.5, 3)] == pytest.approx([0, 0.25, 1, 0.75, 0.5])
    assert (drive.kinks, drive.jumps) == ((2,), ())


def test_two_rows_at_one_time_make_a_jump_just_after_it(tmp_path):
    drive = tabulated(tmp_path, "t_s,f\n0,0\n0.3,0\n0.3,1\n3,1")
    assert (drive.level(3 * 0.1), drive.level(0.3001), drive.jumps) == (0, 1, (0.3,))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0\n3,-0.1", "negative"),
        ("0,0\n2,1", "ends at 2 s"),
        ("1,0\n3,1", "starts at 0"),
        ("3,0\n1,0\n1,1\n0,0", "same time"),
        ("0,0\n1,0\n1,1\n1,0.5\n3,0", "same time"),
    ],
)
def test_a_table_that_leaves_the_drive_open_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        tabulated(tmp_path, "t_s,f\n" + rows)


@pytest.mark.parametrize(
    "drive",
    [
        {"period": "4 s"},
        {"frequency": "250 mHz"},
        {"angular_frequency": "1.5707963267948966 rad/s"},
    ],
)
def test_the_three_ways_to_state_a_cosine_agree(drive):
    case = load_case(TUBE, {"drive": drive})
    assert [waveform(case).level(t) for t in (0, 1, 2)] == pytest.approx([0, 0.5, 1])
    assert (schedule(case).duration, schedule(case).steps) == (pytest.approx(4), 200)
