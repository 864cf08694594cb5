"""The edge lengths that resolve the decay length √(D/k) of each field, and the edges of domains.

These layers lie wherever a source ends, so they set the size of the whole mesh.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_crista.case.acidity import has_ph, has_surface_protons
from fem_crista.case.placements import placements
from fem_crista.case.schedule import waveform
from fem_crista.case.species import edge_width, mobile
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples
from fem_crista.mesh.surface import Surface
from fem_crista.physics.acidity import LN10, buffer_capacity
from fem_crista.physics.energetics import Energetics
from fem_crista.physics.protons import Protons
from fem_crista.problem.mesh_sizes import most_cells
from fem_crista.problem.problem import Problem
from fem_crista.problem.solute_lengths import solute_lengths
from fem_crista.problem.term_values import TermValues
from fem_crista.terms.formulas.probe import CURVATURE, REACTION


class _EdgeShare(NamedTuple):
    """An edge length as a share of the length that it must resolve, for each kind of mesh."""

    on_curve: float
    on_triangles: float

    def on(self, surface: Surface) -> float:
        """Return the share for a surface's kind of mesh."""
        return self.on_curve if surface.is_meridian else self.on_triangles


# Of the protons' decay length, for a change of one pH unit. Errors go as the cube of the edge, so
# a smaller change allows longer edges. See docs/methods.md.
_PROTON_SHARE = _EdgeShare(0.08, 0.4)
_FIELD_SHARE = _EdgeShare(0.1, 0.4)  # of any other decay length
_SOLUTE_SHARE = _EdgeShare(0.06, 0.1)  # of a length in a volume, whose tetrahedra are linear
_DOMAIN_SHARE = _EdgeShare(0.3, 1.0)  # of the width of a domain's edge. See docs/species.md.
# A change of pH that is no larger than the stated accuracy needs no resolving.
_NEGLIGIBLE = 1e-3
_SAMPLES, _MOST_SAMPLES = 5, 100  # points at which a user's reactions are evaluated
_SHARP = 0.02  # a second difference over half an edge, as a share of the largest rate
_DIFFERENCE = 1e-6  # the step of a finite difference, over a field's scale


def proton_edge_size(problem: Problem) -> float:
    """Return the edge length in nm that resolves the protons' decay length √(D/k), or infinity.

    The rate k is that at which an excess is released to the lumen or taken back by enzymes. The
    smaller the change of pH that the proteins can cause, the longer the edges may be.
    """
    case, protons = problem.case, Protons.on(problem)
    if not (has_surface_protons(case) and (protons.keys.release_rate or case.energetics)):
        return math.inf

    def peak(column: str) -> float:
        """Return an upper bound on the density of one list of placements."""
        return problem.distributions.peak(column, problem.surface)

    rate, baseline = float(protons.keys.release_rate or 0), protons.baseline
    flux = max(peak("protons.sources"), peak("protons.sinks") * baseline)
    if case.energetics is not None:
        energetics = Energetics.on(problem)
        peaks = [(energetics.peak_flux(p), p) for p in energetics.populations]
        force = max([abs(case.energetics.potential), *(abs(p.stall) for _, p in peaks)])
        flux = max([energetics.leak * force, *(density for density, _ in peaks)])
        # Near its stall an enzyme takes back an excess, as the release does.
        rate += max([0, *(density * p.protons_per_cycle / 2 for density, p in peaks)]) / baseline
    if not rate:
        return math.inf
    change = min(1.0, flux / (rate * baseline) / LN10) if has_ph(case) else 1.0
    if change <= _NEGLIGIBLE:
        return math.inf
    length = math.sqrt(float(protons.keys.diffusivity or 0) / rate)
    return _PROTON_SHARE.on(problem.surface) * length / change ** (1 / 3)


class _Reactions:
    """A user's reactions as numbers, for `problem.fields`, with each `Placed` list at its peak.

    They are evaluated at the fields' initial values, and one scale above those.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._terms = problem, TermValues(problem.case, problem.surface)
        self._peaks = {
            k: problem.distributions.peak(k, problem.surface) for k in self._terms.placed
        }
        self._states = np.outer([0, 1], np.ones(len(problem.fields)))

    def _rates(self, point: Floats, rises: Floats) -> Floats:
        """Return each field's rate of change at a point, with the fields raised from their start.

        `rises` has each field's excess over its initial value, in units of its scale.
        """
        values, fields = dict(self._terms.initial), self._problem.fields
        for field, rise in zip(fields, rises.tolist(), strict=True):
            if field.name in values:
                values[field.name] += rise * field.scale
            if field.name == "h" and "ph" in values:
                values["ph"] -= math.log10(1 + rise)
        found = self._terms.reactions(point, values, self._peaks)
        return np.array([found.get(field.name, 0.0) for field in fields])

    def jacobians(self) -> Floats:
        """Return the Jacobian of the reactions at several points and states.

        It is taken by forward differences. The axes are (sample, perturbed field, rate).
        """
        points, fields = self._problem.surface.points, self._problem.fields
        steps = _DIFFERENCE * np.array([field.scale for field in fields])
        # The first row changes nothing, and each further row perturbs one field.
        perturbations = _DIFFERENCE * np.eye(len(fields) + 1, len(fields), -1)
        rates = np.array(
            [
                [self._rates(point, state + perturbation) for perturbation in perturbations]
                for point in points[np.linspace(0, len(points) - 1, _SAMPLES).astype(int)]
                for state in self._states
            ]
        )
        return np.nan_to_num((rates[:, 1:] - rates[:, :1]) / steps, posinf=0, neginf=0)

    def variation(self) -> tuple[bool, bool]:
        """Return whether the reactions vary in space, and whether they do so within a few edges.

        They are sampled along the diagonal of the membrane's bounding box.
        """
        points, size = self._problem.surface.points, self._problem.sizing.size
        low, high = points.min(axis=0), points.max(axis=0)
        count = int(np.clip(2 * (high - low).max() / size, _SAMPLES, _MOST_SAMPLES))
        rates = np.nan_to_num(
            [
                [self._rates(p, state) for state in self._states]
                for p in np.linspace(low, high, count)
            ]
        )
        bends = np.abs(np.diff(rates, 2, axis=0)).max(axis=0)
        is_sharp = bends > _SHARP * np.abs(rates).max(axis=0)
        return bool(np.ptp(rates, axis=0).any()), bool(is_sharp.any())


def _is_placed_unevenly(problem: Problem) -> bool:
    """Whether any list of proteins, or any fixed species, has a density that varies."""
    placed, surface = problem.distributions, problem.surface
    area = exact_samples(surface).areas.sum()
    return any(placed.peak(k, surface) * area > 1.001 * total for k, total in placed.totals.items())


def _reactions_read_curvature(problem: Problem) -> bool:
    """Whether the reaction of any term depends on the curvature."""
    return any(
        label.startswith(REACTION) and CURVATURE in formulas.names_in(formula)
        for formulas in problem.formulas.values()
        for label, formula in formulas.expressions.items()
    )


def field_sizes(problem: Problem) -> Iterator[tuple[str, float]]:
    """Yield the name of each diffusing field's decay length, and the edge length for it.

    The rate k is that of the sinks, of a user's reactions and of a periodic drive. A field varies
    over that length only at an open end, at a sharp edge of its sources, or in an autocatalytic
    front. Under Gaussians alone, whose widths are resolved, it is as smooth as they are.
    """
    case, fields = problem.case, problem.fields
    if not any(field.diffusivity for field in fields):
        return
    is_uneven, rates = _is_placed_unevenly(problem), np.zeros(len(fields))
    has_edges = is_uneven and any(entry.width is None for _, entry in placements(case))
    if problem.formulas:
        reactions = _Reactions(problem)
        jacobians, (varies, is_sharp) = reactions.jacobians(), reactions.variation()
        # For each field j, the largest √|J_ij J_ji|, which does not depend on the fields' units.
        rates = np.sqrt(np.abs(jacobians * jacobians.swapaxes(1, 2))).max(axis=(0, 1))
        is_autocatalytic = bool((jacobians.diagonal(axis1=1, axis2=2) > 0).any())
        # The curvature may jump, as at the rim of a pancake.
        has_edges |= _reactions_read_curvature(problem)
        has_edges |= is_sharp or (varies and bool(problem.surface.ends))
        has_edges |= is_autocatalytic and (varies or is_uneven)
    if not (has_edges or (case.protons and case.protons.open_ends)):
        return
    period = None if case.time.steady else waveform(case).period
    for field, rate in zip(fields, rates.tolist(), strict=True):
        frequency = 2 * math.pi / (period or math.inf)
        name = f"the decay length of {field.name}"
        if field.name == "h" and field.diffusivity:
            rate += problem.distributions.peak("protons.sinks", problem.surface)
            frequency *= 1 + (buffer_capacity(case) if has_ph(case) else 0)
            name = "the protons' decay length under their sinks and their drive"
        rate = math.hypot(rate, frequency)
        if field.diffusivity and not field.is_fraction and rate:
            length = math.sqrt(field.diffusivity / rate)
            yield name, _FIELD_SHARE.on(problem.surface) * length


def solute_sizes(problem: Problem) -> Iterator[tuple[str, float]]:
    """Yield the name of each length of the solutes and the buffers, and the edge length for it."""
    for length in solute_lengths(problem):
        yield length.name, _SOLUTE_SHARE.on(problem.surface) * length.value


def domain_edge_size(problem: Problem) -> float:
    """Return the edge length for the rim of a domain, or infinity if no species can demix."""
    widths = [edge_width(problem.case, species) for species in mobile(problem.case)]
    return _DOMAIN_SHARE.on(problem.surface) * min(widths, default=math.inf)


def affordable_size(problem: Problem) -> float:
    """Return the least edge length to which a default mesh is refined."""
    surface = problem.surface
    most = most_cells(surface.is_meridian, problem.moves or bool(problem.compartments.resolved))
    return problem.sizing.size * (len(surface.cells) / most) ** (1 if surface.is_meridian else 0.5)
