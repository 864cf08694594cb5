"""The files of a response: its tables, its fields for ParaView, and its Bode plot."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem_crista.analysis.responses.result import Response
from fem_crista.frames import Floats, Snapshot
from fem_crista.plotting.style import axis_label, new_figure, save_figure
from fem_crista.results import CASE, FORMAT
from fem_crista.results.folder import Claim
from fem_crista.results.tables import write_case, write_csv, write_json
from fem_crista.results.xdmf import write_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILES = (
    *("response.csv", "response_profiles.csv", "response.xdmf", "response.h5"),
    *("response.png", CASE, "response.json"),
)
_UNIT_SUFFIX = re.compile(r"(_per_nm[23]?|_nm[23]?|_per_s|_mV|_uM)?$")
# The field, the legend and the line style of each curve in the panel of the displacement.
_DISPLACEMENT_CURVES = (
    ("u_n_inviscid_nm", "uₙ with no viscosity: limited by the protons", "C1--"),
    ("u_n_nm", "uₙ", "C0-"),
)
# With this many frequencies the curves are smooth, and markers would only crowd them.
_TOO_MANY_MARKERS = 20


class _Curve(NamedTuple):
    """A complex amplitude at each frequency, with its legend and its Matplotlib line style."""

    wave: np.ndarray
    legend: str
    style: str


def _phase_deg(wave: np.ndarray) -> Floats:
    """Return the phase of complex amplitudes in degrees, unwrapped along the frequency (axis 0)."""
    return np.degrees(np.unwrap(np.angle(wave), axis=0))


def _amplitudes_and_phases(waves: dict[str, np.ndarray]) -> dict[str, Floats]:
    """Split each complex field into two real ones: u_n_nm into u_n_amplitude_nm, u_n_phase_deg."""
    columns = {}
    for key, wave in waves.items():
        name, unit = _UNIT_SUFFIX.split(key, 1)[:2]
        columns[f"{name}_amplitude{unit or ''}"] = np.abs(wave)
        columns[f"{name}_phase_deg"] = _phase_deg(wave)
    return columns


def place_text(result: Response) -> str:
    """Say where a response is reported: "s = 50 nm" on a meridian, or "(x, y, z) nm"."""
    if result.point_nm is None:
        return f"s = {result.position_nm:g} nm"
    point = result.point_nm + 0.0  # turns -0 into 0
    return f"({', '.join(f'{x:.4g}' for x in point)}) nm"


def _amplitude_panels(result: Response) -> dict[str, list[_Curve]]:
    """Return the curves of each panel of amplitudes, by the panel's label.

    The panels show the pH or else the first field, the ATP rate, and the displacement, as far as
    the case has them.
    """
    waves = result.at_position
    panels = {}
    fields = [key for key in ("ph", *waves) if key in waves and not key.startswith("u_n")]
    if fields:
        label = axis_label(fields[0])
        without_unit = label.split(" (")[0]
        panels[label] = [_Curve(waves[fields[0]], without_unit, "C2-")]
    if "atp_per_s" in result.measures:
        panels["ATP (s⁻¹)"] = [_Curve(result.measures["atp_per_s"], "ATP, in total", "C3-")]
    displacements = [
        _Curve(waves[key], legend, style)
        for key, legend, style in _DISPLACEMENT_CURVES
        if key in waves
    ]
    if displacements:
        panels["uₙ (nm)"] = displacements
    return panels


def _mark_time_scales(panels: list["Axes"], time_scales_s: dict[str, float]) -> None:
    """Draw a vertical line at ω = 1 / time in every panel, and name each time in the top panel."""
    top = panels[0]
    for name, time in time_scales_s.items():
        for axes in panels:
            axes.axvline(1 / time, color="0.7", linewidth=0.8, zorder=0)
        top.text(
            1 / time,
            0.03,
            name,
            transform=top.get_xaxis_transform(),
            rotation=90,
            ha="right",
            color="0.4",
            size="small",
        )


def _draw_bode_plot(result: Response, path: Path) -> None:
    """Save a figure of the amplitudes against the frequency, above one panel of all the phases."""
    panels = _amplitude_panels(result)
    omega = result.angular_frequencies_per_s
    size = 6.4, 2.5 * len(panels) + 2.6
    figure, (*amplitude_axes, phase_axes) = new_figure(len(panels) + 1, 1, size=size, sharex=True)
    marker = "o" if len(omega) < _TOO_MANY_MARKERS else None
    for axes, (label, curves) in zip(amplitude_axes, panels.items(), strict=True):
        for wave, legend, style in curves:
            axes.plot(omega, np.abs(wave), style, marker=marker, label=legend)
            short_legend = legend.split(":")[0]
            phase_axes.plot(omega, _phase_deg(wave), style, marker=marker, label=short_legend)
        axes.set_ylabel(f"amplitude of {label}")
        amplitudes = np.abs([curve.wave for curve in curves])
        spans_a_decade = 0 < 10 * amplitudes.min() < amplitudes.max()
        if spans_a_decade:
            axes.set_yscale("log")
    amplitude_axes[0].set_title(f"At {place_text(result)}")
    phase_axes.set(
        xlabel="angular frequency ω (s⁻¹)", ylabel="phase against the drive (°)", xscale="log"
    )
    for axes in figure.axes:
        if len(axes.lines) > 1 or axes is phase_axes:
            axes.legend(frameon=False, loc="lower left", fontsize="small")
    _mark_time_scales(figure.axes, result.time_scales_s)
    save_figure(figure, path)


def _write_fields(out: Claim, result: Response) -> None:
    """Write the amplitude and phase of the fields at every point and frequency.

    A meridian gives response_profiles.csv. A surface gives response.xdmf, in which the frequency
    takes the place of the time.
    """
    omega, arclengths = result.angular_frequencies_per_s, result.s_nm
    waves = {name: wave for name, wave in result.fields.items() if name != "u_n_inviscid_nm"}
    fields = _amplitudes_and_phases(waves)
    if arclengths is None:
        assert result.points_nm is not None
        assert result.cells is not None
        frames = []
        for index, frequency in enumerate(omega):
            at_frequency = {name: values[index] for name, values in fields.items()}
            frames.append(Snapshot(frequency, result.points_nm, result.cells, at_frequency))
        write_series(out.path("response.xdmf"), out.path("response.h5"), frames)
    else:
        columns = {
            "angular_frequency_per_s": np.repeat(omega, len(arclengths)),
            "s_nm": np.tile(arclengths, len(omega)),
        }
        columns |= {name: values.ravel() for name, values in fields.items()}
        write_csv(out.path("response_profiles.csv"), columns)


def write_response(out: Claim, result: Response) -> None:
    """Write the tables, the fields, the figure and the case of a response into a claimed folder."""
    table = {"angular_frequency_per_s": result.angular_frequencies_per_s}
    table |= _amplitudes_and_phases(result.at_position | result.measures)
    write_csv(out.path("response.csv"), table)
    _write_fields(out, result)
    _draw_bode_plot(result, out.path("response.png"))
    write_case(out, result.case)
    on_surface = result.s_nm is None
    place = {"point_nm": result.point_nm} if on_surface else {"position_nm": result.position_nm}
    times = {f"{name}_time_s": time for name, time in result.time_scales_s.items()}
    facts = {"format": FORMAT, **place, **times, "warnings": result.warnings}
    write_json(out.path("response.json"), facts)
