"""Growth rates and shapes of the modes about a steady state."""

import math
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from fem_crista.case.model_kinds import has_modes, model_kind
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile
from fem_crista.laws import Law
from fem_crista.plotting.style import new_figure, save_figure
from fem_crista.plotting.surfaces import draw_surface
from fem_crista.problem.end_modes import growing_end_modes
from fem_crista.problem.setup import set_up
from fem_crista.results import CASE, FORMAT
from fem_crista.results.folder import Claim, claim
from fem_crista.results.input_files import input_files
from fem_crista.results.parallel import on_root, shared
from fem_crista.results.tables import write_case, write_json
from fem_crista.results.xdmf import write_series

MAX_MODES = 50
ONLY_AXISYMMETRIC = "Only axisymmetric modes were examined."
_FILES = ("modes.xdmf", "modes.h5", "modes.png", CASE, "stability.json")


@dataclass(frozen=True)
class Stability:
    """Modes grow as exp((growth rate + i angular frequency) t). The fastest growing is first.

    Args:
        case: As it was given.
        growth_rates_per_s: Negative for a mode that decays.
        angular_frequencies_per_s: Zero unless a mode oscillates.
        modes: The steady shape with each mode added at a visible size. Its `time_s` is the mode's
            number, and its `mode_nm` the normal displacement that was added. A rigid shape has
            `mode_ph` in its place, the mode's change of pH with a peak of 1. Each mobile species
            adds `mode_<name>_fraction`. One factor scales them all, to fit the largest.
        warnings: Read them.
        neutral: Whether the leading rate is zero to within the error of the mesh.

    Example:
        >>> slowest = stability(bulge, axisymmetric_only=True).growth_rates_per_s[0]
    """

    case: Case
    growth_rates_per_s: Floats
    angular_frequencies_per_s: Floats
    modes: list[Frame]
    warnings: list[str]
    neutral: bool = False

    @property
    def stable(self) -> bool | None:
        """None if it is `neutral`."""
        return None if self.neutral else bool(self.growth_rates_per_s[0] < 0)


def at_rest(case: Case, without: tuple[str, ...] = ()) -> Case:
    """The case at full drive, with its steady state asked for."""
    in_time = "drive", "output", "pull.speed"
    return with_values(case, {"time": {"steady": True}} | dict.fromkeys(in_time + without))


def domain_of_modes(case: Case, axisymmetric_only: bool) -> str | None:
    """None for the case's own."""
    if axisymmetric_only and case.model.domain == "surface":
        raise InputError(
            f'{case.origin}: model.domain: only an "axisymmetric" case can be kept to '
            "axisymmetric modes. Change the domain, or drop that option."
        )
    return "surface" if model_kind(case).has_surface_modes and not axisymmetric_only else None


def _analysed_case(case: Case) -> Case:
    if not has_modes(case):
        raise InputError(
            f'{case.origin}: model.mechanics: a "rigid" membrane has no shape modes. '
            'Use "linear" or "nonlinear".'
        )
    # Protons that leave the modes of the shape alone need not even have a steady state.
    apart = model_kind(case).is_first_order or not (case.coupling or case.energetics or case.terms)
    return at_rest(case, ("protons", "coupling", "energetics") if apart else ())


def _solve(case: Case, count: int, axisymmetric_only: bool) -> Stability:
    analysed = _analysed_case(case)
    end_modes = growing_end_modes(analysed)
    thinnest = min((mode.thickness for mode in end_modes), default=math.inf)
    problem = set_up(analysed, domain_of_modes(case, axisymmetric_only), thinnest, shared())

    from fem_crista.models.factory import create_model

    found = create_model(problem).modes(count)
    rates, warnings = found.rates, problem.warnings + found.warnings
    if problem.surface.is_meridian:
        warnings.append(ONLY_AXISYMMETRIC)
    if found.neutral:
        warnings.append(
            "The leading growth rate is zero to within the error of the mesh, so there is no "
            "verdict: the state is at a threshold, or one of a family. A lower mesh.size may tell."
        )
    elif rates[0].real > 0:
        warnings.append(
            "The steady state is unstable: a membrane would leave it, although a steady run or "
            "long time steps can end there."
        )
    return Stability(case, rates.real, np.abs(rates.imag), found.frames, warnings, found.neutral)


def _draw(result: Stability, path: Path) -> None:
    shown, labels = result.modes[:6], {"mode_ph": "change of pH"}
    labels |= {f"mode_{s.output}": f"change of {s.name}" for s in result.case.species}
    figure, _ = new_figure(math.ceil(len(shown) / 2), min(len(shown), 2))
    for axes, mode, rate in zip_longest(figure.axes, shown, result.growth_rates_per_s[:6]):
        if mode is None:
            axes.set_axis_off()
            continue
        data = mode.columns if isinstance(mode, Profile) else mode.fields
        sizes = {name: np.abs(data[name]).max() for name in data if name.startswith("mode_")}
        field = max(sizes, key=sizes.__getitem__)
        label = labels.get(field, "normal displacement")
        if isinstance(mode, Profile) and result.case.geometry.kind == "tube":
            shape = mode.columns[field]
            axes.plot(mode.columns["z_nm"], shape / (np.abs(shape).max() or 1))
            axes.set(xlabel="z (nm)", ylabel=f"{label} (peak 1)")
        else:
            draw_surface(axes, mode, field, colour_bar=False)
        axes.set_title(f"Mode {mode.time_s:g}: growth rate {rate:+.4g} s⁻¹")
    save_figure(figure, path)


def _write(out: Claim, result: Stability) -> None:
    write_series(out.path("modes.xdmf"), out.path("modes.h5"), result.modes)
    _draw(result, out.path("modes.png"))
    write_case(out, result.case)
    facts = ("growth_rates_per_s", "angular_frequencies_per_s", "stable", "warnings")
    write_json(
        out.path("stability.json"),
        {"format": FORMAT} | {key: getattr(result, key) for key in facts},
    )


def stability(
    case: Case,
    folder: str | Path | None = None,
    *,
    count: int = 6,
    axisymmetric_only: bool = False,
    law: Law | None = None,
    force: bool = False,
) -> Stability:
    """The leading modes about the steady state at full drive.

    Args:
        case: Unless it is the paper's tube, it is examined on the whole surface, in any domain.
        folder: Where to write the results too.
        count: How many modes, up to 50.
        axisymmetric_only: Whether to examine only those of the meridian.
        law: As in `simulate`.
        force: Whether to replace an earlier result in the folder.

    Example:
        >>> stability(bulge, count=2, axisymmetric_only=True).stable
        True
    """
    from mpi4py import MPI

    case = with_law(case, law)
    if not 1 <= count <= MAX_MODES:
        raise InputError(f"count: {count} modes were asked for. Ask for 1 to {MAX_MODES}.")
    if folder is None:
        return _solve(case, count, axisymmetric_only)
    with claim(folder, force=force, comm=MPI.COMM_WORLD, reads=input_files(case)) as out:
        on_root(MPI.COMM_WORLD, lambda: out.check(_FILES))
        result = _solve(case, count, axisymmetric_only)
        on_root(MPI.COMM_WORLD, lambda: _write(out, result))
    return result
