"""The edge lengths that resolve the decay length √(D/k) of each field, and the edges of domains.

These layers lie wherever a source ends, so they set the size of the whole mesh.
"""

import math
from collections.abc import Iterator

import numpy as np

from fem_crista.case.schedule import waveform
from fem_crista.frames import Floats
from fem_crista.problem.mesh_sizes import MOST_CELLS
from fem_crista.problem.problem import Problem
from fem_crista.problem.term_values import TermValues
from fem_crista.terms.acidity import LN10, buffer_capacity, has_ph
from fem_crista.terms.energetics import Energetics
from fem_crista.terms.placement import placements
from fem_crista.terms.protons import Protons
from fem_crista.terms.species.keys import edge_width, mobile

# Edges over the decay length, for a change of one pH unit. Errors go as the cube of the edge, so a
# smaller change allows longer ones. See docs/methods.md.
_SHARES = {True: 0.08, False: 0.4}
# The same, over the width of a domain's edge. See docs/species.md.
_EDGE_SHARES = {True: 0.3, False: 1.0}
# A change of pH that is no larger than the stated accuracy needs no resolving.
_NEGLIGIBLE = 1e-3
# The same, over any other decay length.
_FIELD_SHARES = {True: 0.1, False: 0.4}
_SAMPLES = 9  # points at which a user's reactions are evaluated
_DIFFERENCE = 1e-6  # the step of a finite difference, over a field's scale


def resolving_size(problem: Problem) -> float:
    """Return the edge length for protons that are released or meet enzymes, or infinity."""
    case, protons = problem.case, problem.term(Protons)
    if not (protons.keys.release_rate or case.energetics is not None):
        return math.inf

    def peak(column: str) -> float:
        return problem.distributions.peak(column, problem.surface)

    rate, baseline = float(protons.keys.release_rate or 0), protons.baseline
    flux = max(peak("protons.sources"), peak("protons.sinks") * baseline)
    if case.energetics is not None:
        energetics = problem.term(Energetics)
        peaks = [(peak(p.column), p) for p in energetics.populations]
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
    return _SHARES[problem.surface.is_meridian] * length / change ** (1 / 3)


def _reaction_rates(problem: Problem) -> tuple[Floats, bool]:
    """Return the rate k at which a user's reactions pull each of `problem.fields` back, and
    whether they make sharp edges by themselves: they vary with the place, or are autocatalytic.

    The rates come from the reactions' Jacobian, at the initial values and one scale above them.
    """
    terms, surface, fields = TermValues(problem.case), problem.surface, problem.fields
    peaks = {key: problem.distributions.peak(key, surface) for key in terms.placed}
    points = surface.points[np.linspace(0, len(surface.points) - 1, _SAMPLES).astype(int)]
    scales = np.array([field.scale for field in fields])

    def reactions(point: Floats, rises: Floats) -> Floats:
        values = dict(terms.initial)
        for field, rise in zip(fields, rises.tolist(), strict=True):
            if field.name in values:
                values[field.name] += rise * field.scale
            if field.name == "h" and "ph" in values:
                values["ph"] -= math.log10(1 + rise)
        found = terms.reactions(point, values, peaks)
        return np.array([found.get(field.name, 0.0) for field in fields])

    rates, makes_edges = np.zeros(len(fields)), False
    for rises in np.zeros(len(fields)), np.ones(len(fields)):
        at_points = np.array([reactions(point, rises) for point in points])
        makes_edges |= bool((np.ptp(at_points, axis=0) > 0).any())
        for point, here in zip(points, at_points, strict=True):
            nudged = [reactions(point, rises + row) for row in _DIFFERENCE * np.eye(len(fields))]
            jacobian = np.nan_to_num((nudged - here) / (_DIFFERENCE * scales), posinf=0, neginf=0)
            makes_edges |= bool((np.diag(jacobian) > 0).any())
            rates = np.maximum(rates, np.sqrt(np.abs(jacobian * jacobian.T)).max(axis=1))
    return rates, makes_edges


def field_sizes(problem: Problem) -> Iterator[tuple[str, float]]:
    """Yield the name of each diffusing field's decay length, and the edge length for it.

    The rate k is that of the sinks, of a user's reactions and of a periodic drive. Where every
    source is a Gaussian, whose width is resolved, no field varies over a shorter length.
    """
    case, fields = problem.case, problem.fields
    if not any(field.diffusivity for field in fields):
        return
    rates, has_edges = _reaction_rates(problem) if case.terms else (np.zeros(len(fields)), False)
    has_edges |= any(entry.width is None for _, entry in placements(case))
    if not (has_edges or (case.protons and case.protons.open_ends)):
        return
    period = None if case.time.steady else waveform(case).period
    for field, rate in zip(fields, rates.tolist(), strict=True):
        frequency, name = 2 * math.pi / (period or math.inf), f"the decay length of {field.name}"
        if field.name == "h" and field.diffusivity:
            rate += problem.distributions.peak("protons.sinks", problem.surface)
            frequency *= 1 + (buffer_capacity(case) if has_ph(case) else 0)
            name = "the protons' decay length under their sinks and their drive"
        if field.diffusivity and field.mean is None and (rate := math.hypot(rate, frequency)):
            length = math.sqrt(field.diffusivity / rate)
            yield name, _FIELD_SHARES[problem.surface.is_meridian] * length


def domain_edge_size(problem: Problem) -> float:
    """Return the edge length for the rim of a domain, or infinity if no species can demix."""
    widths = [edge_width(problem.case, species) for species in mobile(problem.case)]
    return _EDGE_SHARES[problem.surface.is_meridian] * min(widths, default=math.inf)


def affordable_size(problem: Problem) -> float:
    """Return the least edge length to which a default mesh is refined."""
    surface = problem.surface
    most = MOST_CELLS[surface.is_meridian][problem.moves]
    return problem.sizing.size * (len(surface.cells) / most) ** (1 if surface.is_meridian else 0.5)
