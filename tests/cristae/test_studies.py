"""`sweep --table`: reading the table, gathering the rows, comparing conditions, and resuming."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas
import pytest
from made_cristae import TwoTubes, small
from reference_cases import case, extended

from fem_crista import Case, InputError, sweep_table
from fem_crista.analysis.studies import figure
from fem_crista.analysis.studies.gathering import compare, gather
from fem_crista.analysis.studies.table import read_study_table
from fem_crista.analysis.sweeps.workers import Outcome
from fem_crista.case.writer import case_text
from fem_crista.cli import main

GEOMETRY_ALONE = """format = 1
[geometry]
kind = "mesh"
unit = "nm"
outer = "data/outer.vtu"
cristae = [1, 2]
[mesh]
size = "10 nm"
"""


def table_of(folder, text):
    (path := folder / "table.csv").write_text(text, encoding="utf-8")
    return path


def files_in(folder):
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def test_a_bad_tomogram_costs_only_its_row_and_can_be_mended(tmp_path, capsys):
    (data := tmp_path / "data").mkdir()
    TwoTubes(upper=10).geometry(data, "a")
    (data / "b.vtu").write_text("no mesh")
    (tmp_path / "case.toml").write_text(GEOMETRY_ALONE)
    rows = "geometry.file;Condition;note\na.vtu;wild type;=1+1\nb.vtu;mutant;\nc.vtu;mutant;\n"
    out = tmp_path / "out"
    words = ["sweep", tmp_path / "case.toml", "--table", table_of(data, rows), "-o", out]
    assert main([*map(str, words), "--workers", "1"]) == 0
    assert "1 of 3 runs succeeded" in capsys.readouterr().out
    runs, cristae = (pandas.read_csv(out / f"{name}.csv") for name in ("sweep", "cristae"))
    assert runs["status"].tolist() == ["ok", "invalid", "invalid"]
    assert "b.vtu" in runs["message"][1] and "there is no file" in runs["message"][2]
    assert cristae["Condition"].tolist() == ["wild type"] * 2
    assert cristae["label_note"].tolist() == ["'=1+1"] * 2
    assert (out / "rows" / "1" / "view.html").is_file() and (out / "sweep.png").is_file()

    TwoTubes(upper=12).geometry(data, "b")
    counts = []
    arguments = tmp_path / "case.toml", data / "table.csv", out
    with pytest.raises(InputError, match="--force"):
        sweep_table(*arguments, workers=1)
    found = sweep_table(*arguments, workers=1, resume=True, progress=lambda n, _: counts.append(n))
    assert counts == [2, 3]
    assert found["cristae"]["row"].tolist() == found["junctions"]["row"].tolist() == [1, 1, 2, 2]
    assert found["cristae"]["width_median_nm"].tolist() == pytest.approx([20, 16, 24, 16], abs=0.4)
    diameters = found["conditions"].query("measure == 'diameter_min_nm'")
    assert diameters["condition"].tolist() == ["wild type", "mutant"]
    assert diameters["mean"].tolist() == pytest.approx([18, 20], abs=0.4)

    table_of(data, rows.replace("a.vtu", "c.vtu", 1).replace("b.vtu", "a.vtu"))
    with pytest.raises(InputError, match="--measure nonsense"):
        sweep_table(
            *arguments,
            workers=1,
            resume=True,
            measure="nonsense",
            overrides={"geometry.cristae": 1},
        )
    assert pandas.read_csv(out / "cristae.csv")["row"].tolist() == [2]
    assert [path.name for path in (out / "rows").iterdir()] == ["2"]


def test_rows_set_any_key_and_an_empty_cell_keeps_the_value(tmp_path):
    subject = case("atp_tube", {"geometry.length": "300 nm", "geometry.radius": "10 nm"})
    rows = table_of(
        tmp_path, "Geometry.Radius,geometry.length,strain\n12 nm,,a\n,0.4 µm,a\n-1 nm,,b"
    )
    runs = sweep_table(subject, rows, workers=1)["sweep"]
    assert runs["status"].tolist() == ["ok", "ok", "invalid"]
    assert runs["area_nm2"][:2].tolist() == pytest.approx(2 * np.pi * np.array([3600, 4000]))
    with pytest.raises(InputError, match="only a mesh or a segmentation can be measured"):
        sweep_table(subject, rows, workers=1, measure_only=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("geometry.fiel,condition\na,b", r"'geometry\.fiel'.*Did you mean 'file'"),
        ("geomtry.file,condition\na,b", r"'geomtry\.file'.*Did you mean 'geometry'"),
        ("geometry.radius_nm\n10", "Units go into the cells"),
        ("file,condition\na,b", "no column is a key"),
        ("geometry.file,Geometry.file\na,b", "occurs twice"),
        ("geometry.file,geometry.pieces\na,[1, 2]", "line 2 has more cells"),
        ('geometry.file\n"a\n', "Check the quotes"),
        ("geometry.file\n", "needs a row of titles, and then"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read_study_table(table_of(tmp_path, text), Case)


def test_cells_are_read_by_the_kind_of_their_key(tmp_path):
    titles = "geometry.outer,geometry.pieces,protons.sinks.0.tomogram,sample.id,,"
    text = f'sep=,\n{titles}\n1,"[1, 2]",007,1.10,,\n\nmask.mrc,all,1.10\n'
    table = read_study_table(table_of(tmp_path, text), Case)
    assert (table.labels, table.rows[0].cells["sample.id"]) == (["sample.id"], "1.10")
    assert [list(row.values.values()) for row in table.rows] == [
        [1, [1, 2], "007"],
        [str(tmp_path / "mask.mrc"), "all", "1.10"],
    ]


def test_each_mitochondrion_counts_once(tmp_path, monkeypatch):
    text = "geometry.file,mitochondrion,strain\na,,wt\nb,x,wt\nc,x,wt\nd,,$ko$\nd,,$ko$\n"
    table = read_study_table(table_of(tmp_path, text), Case)
    widths = [10, 11, 12, 13, 99], [20], [22, 30], [40], [None, 44]
    outcomes = [
        Outcome(index, "ok", "", tables={"cristae": [{"width_median_nm": w} for w in each]})
        for index, each in enumerate(widths)
    ]
    (comparison,) = compare(table, gather(table, outcomes), None)
    assert [list(row.values())[2:] for row in comparison.rows()] == [
        ["wt", 2, 8, (12 + 22) / 2, pytest.approx(5)],
        ["$ko$", 1, 2, 42, None],
    ]
    drawn = []
    monkeypatch.setattr(figure, "save_figure", lambda each, path: drawn.append(each))
    figure.draw_study([comparison], tmp_path / "sweep.png")
    (panel,) = drawn[0].axes
    columns = [dots.get_offsets() for dots in panel.collections if hasattr(dots, "get_sizes")]
    assert [each[:, 1].tolist() for each in columns] == [widths[0], [20, 22, 30], [40, 44]]
    assert [len(set(each[:, 0])) for each in columns] == [1, 1, 1]
    assert [label.get_text() for label in panel.get_xticklabels(minor=True)] == ["1", "2+", "4+"]


def test_a_crista_with_no_supply_counts_only_by_its_shape(tmp_path):
    table = read_study_table(table_of(tmp_path, "geometry.file\na\n"), Case)
    names = "width_median_nm", "atp_per_s", "supplied"
    rows = [dict(zip(names, values, strict=True)) for values in ((10, 300, 1), (20, 0, 0))]
    found = compare(table, gather(table, [Outcome(0, "ok", "", tables={"cristae": rows})]), None)
    assert [each.rows()[0]["mean"] for each in found] == [15, 300]


def test_a_further_measure_is_compared_first(tmp_path):
    table = read_study_table(table_of(tmp_path, "geometry.file\na\n"), Case)
    rows = [{"width_median_nm": 20, "depth_nm": depth} for depth in (50, 60, 100)]
    tables = gather(table, [Outcome(0, "ok", "", tables={"cristae": rows})])
    found = [each.rows()[0] for each in compare(table, tables, "depth_nm")]
    assert [(row["measure"], row["mean"]) for row in found] == [
        ("depth_nm", 60),
        ("width_median_nm", 20),
    ]


def test_the_command_takes_a_table_or_keys():
    for words in [], ["--vary", "a=1", "--table", "t"], ["--vary", "a=1", "--measure-only"]:
        assert main(["sweep", "case.toml", *words]) == 2


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    def interrupt(done, total):
        if done == 1:
            raise KeyboardInterrupt

    rows = table_of(tmp_path, "geometry.radius\n10 nm\n12 nm")
    arguments, counts = (case("atp_tube"), rows, tmp_path / "out"), []
    with pytest.raises(KeyboardInterrupt):
        sweep_table(*arguments, workers=1, progress=interrupt)
    with pytest.raises(InputError, match="--force"):
        sweep_table(*arguments, workers=1, overrides={"energetics.leak": None})
    runs = sweep_table(*arguments, workers=1, progress=lambda n, _: counts.append(n))["sweep"]
    assert counts == [1, 2]
    assert runs["area_nm2"].tolist() == pytest.approx(2 * np.pi * np.array([3000, 3600]))


def killed_half_way(command, folder, journal, rows):
    job = subprocess.Popen(command, cwd=folder, start_new_session=True)
    while not (journal.exists() and journal.read_text().count('"ok"') >= rows // 2):
        assert job.poll() is None
        time.sleep(0.02)
    os.killpg(job.pid, signal.SIGKILL)
    job.wait()
    assert not (journal.parent / "sweep.csv").exists()


@pytest.mark.parametrize("way", [extended("tomograms"), extended("mpiexec")])
def test_a_killed_study_resumes_to_the_same_files(tmp_path, way):
    command = [sys.executable, "-m", "fem_crista", "sweep", "case.toml", "--table", "table.csv"]
    count = {"tomograms": 20, "mpiexec": 12}[way]
    if way == "tomograms":
        text = 'format = 1\n[geometry]\nkind = "mesh"\nlabel = 2\nouter = 1\npieces = "all"'
        rows = ["geometry.file,condition"]
        for seed in range(count):
            small().save(tmp_path / f"{seed}.mrc", voxel=2.4, seed=seed)
            rows.append(f"{seed}.mrc,{'ab'[seed % 2]}")
    else:
        text = case_text(case("atp_tube"), tmp_path)
        rows = ["geometry.radius,condition", *(f"{10 + n} nm,{'ab'[n % 2]}" for n in range(count))]
    (tmp_path / "case.toml").write_text(text)
    table_of(tmp_path, "\n".join(rows))

    killed_half_way(
        [*command, "--workers", "1", "-o", "a"], tmp_path, tmp_path / "a" / "sweep.jsonl", count
    )
    if way == "mpiexec":
        command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", *command]
    else:
        command += ["--workers", "2"]
    for folder in "a", "b":
        subprocess.run([*command, "-o", folder], cwd=tmp_path, check=True, timeout=800)
    resumed, unbroken = files_in(tmp_path / "a"), files_in(tmp_path / "b")
    assert resumed.keys() == unbroken.keys()
    assert [name for name in resumed if resumed[name] != unbroken[name]] == []
    assert pandas.read_csv(tmp_path / "a" / "sweep.csv")["status"].tolist() == ["ok"] * count
