"""The tables and the figure of a response."""

import re
from pathlib import Path

import numpy as np

from fem_crista.analysis.responses.result import Response
from fem_crista.frames import Floats, Snapshot
from fem_crista.plotting.style import axis_label, new_figure, save_figure
from fem_crista.results import CASE, FORMAT
from fem_crista.results.folder import Claim
from fem_crista.results.tables import write_case, write_csv, write_json
from fem_crista.results.xdmf import write_series

FILES = (
    *("response.csv", "response_profiles.csv", "response.xdmf", "response.h5"),
    *("response.png", CASE, "response.json"),
)
_UNIT = re.compile(r"(_per_nm[23]?|_nm[23]?|_per_s|_mV)?$")
_SHAPE_LINES = (
    ("u_n_inviscid_nm", "uₙ with no viscosity: limited by the protons", "C1--"),
    ("u_n_nm", "uₙ", "C0-"),
)


def _phase(wave: np.ndarray) -> Floats:
    return np.degrees(np.unwrap(np.angle(wave), axis=0))


def _columns(waves: dict[str, np.ndarray]) -> dict[str, Floats]:
    columns = {}
    for key, wave in waves.items():
        name, unit = _UNIT.split(key, 1)[:2]
        columns[f"{name}_amplitude{unit or ''}"] = np.abs(wave)
        columns[f"{name}_phase_deg"] = _phase(wave)
    return columns


def place_text(result: Response) -> str:
    if result.point_nm is None:
        return f"s = {result.position_nm:g} nm"
    return f"({', '.join(f'{x:.4g}' for x in result.point_nm + 0.0)}) nm"


def _panels(result: Response) -> dict[str, list[tuple[np.ndarray, str, str]]]:
    """For each panel of amplitudes, by its label: the waves, with their names and styles."""
    waves, panels = result.at_position, {}
    fields = [key for key in ("ph", *waves) if key in waves and not key.startswith("u_n")]
    for key in fields[:1]:
        label = axis_label(key)
        panels[label] = [(waves[key], label.split(" (")[0], "C2-")]
    if "atp_per_s" in result.measures:
        panels["ATP (s⁻¹)"] = [(result.measures["atp_per_s"], "ATP, in total", "C3-")]
    if lines := [(waves[key], name, style) for key, name, style in _SHAPE_LINES if key in waves]:
        panels["uₙ (nm)"] = lines
    return panels


def _draw(result: Response, path: Path) -> None:
    panels, omega = _panels(result), result.angular_frequencies_per_s
    size = 6.4, 2.5 * len(panels) + 2.6
    figure, (*sizes, phase) = new_figure(len(panels) + 1, 1, size=size, sharex=True)
    marker = "o" if len(omega) < 20 else None
    for axes, (label, lines) in zip(sizes, panels.items(), strict=True):
        for wave, name, style in lines:
            axes.plot(omega, np.abs(wave), style, marker=marker, label=name)
            phase.plot(omega, _phase(wave), style, marker=marker, label=name.split(":")[0])
        axes.set_ylabel(f"amplitude of {label}")
        amplitudes = np.abs([wave for wave, _, _ in lines])
        if 0 < 10 * amplitudes.min() < amplitudes.max():
            axes.set_yscale("log")
    sizes[0].set_title(f"At {place_text(result)}")
    phase.set(
        xlabel="angular frequency ω (s⁻¹)", ylabel="phase against the drive (°)", xscale="log"
    )
    for axes in figure.axes:
        if len(axes.lines) > 1 or axes is phase:
            axes.legend(frameon=False, loc="lower left", fontsize="small")
        for time in result.time_scales_s.values():
            axes.axvline(1 / time, color="0.7", linewidth=0.8, zorder=0)
    for name, time in result.time_scales_s.items():
        where = sizes[0].get_xaxis_transform()
        sizes[0].text(
            1 / time,
            0.03,
            name,
            transform=where,
            rotation=90,
            ha="right",
            color="0.4",
            size="small",
        )
    save_figure(figure, path)


def write_response(out: Claim, result: Response) -> None:
    omega, s = result.angular_frequencies_per_s, result.s_nm
    table = {"angular_frequency_per_s": omega} | _columns(result.at_position | result.measures)
    write_csv(out.path("response.csv"), table)
    everywhere = _columns({k: w for k, w in result.fields.items() if k != "u_n_inviscid_nm"})
    if s is None:
        assert result.points_nm is not None
        assert result.cells is not None
        frames = [
            Snapshot(at, result.points_nm, result.cells, {k: v[i] for k, v in everywhere.items()})
            for i, at in enumerate(omega)
        ]
        write_series(out.path("response.xdmf"), out.path("response.h5"), frames)
    else:
        grid = {"angular_frequency_per_s": np.repeat(omega, len(s)), "s_nm": np.tile(s, len(omega))}
        flat = {name: column.ravel() for name, column in everywhere.items()}
        write_csv(out.path("response_profiles.csv"), grid | flat)
    _draw(result, out.path("response.png"))
    write_case(out, result.case)
    place = {"point_nm": result.point_nm} if s is None else {"position_nm": result.position_nm}
    times = {f"{name}_time_s": time for name, time in result.time_scales_s.items()}
    facts = {"format": FORMAT, **place, **times, "warnings": result.warnings}
    write_json(out.path("response.json"), facts)
