"""The edge lengths that resolve thin layers: of the protons' excess, and between domains."""

import math

from fem_crista.problem.problem import Problem
from fem_crista.terms.acidity import LN10, has_ph
from fem_crista.terms.energetics import Energetics
from fem_crista.terms.protons import Protons
from fem_crista.terms.species.keys import edge_width, mobile

# Edges over the decay length, for a change of one pH unit. Errors go as the cube of the edge, so a
# smaller change allows longer ones. See docs/methods.md.
_SHARES = {True: 0.08, False: 0.4}
# The same, over the width of a domain's edge. See docs/species.md.
_EDGE_SHARES = {True: 0.3, False: 1.0}
# A change of pH that is no larger than the stated accuracy needs no resolving.
_NEGLIGIBLE = 1e-3
# On a curve and on triangles, rigid and moving: the cells of a steady run of about a minute.
_MOST_CELLS = {True: (20_000, 2_000), False: (35_000, 10_000)}


def resolving_size(problem: Problem) -> float:
    """Infinite if there is nothing to resolve."""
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


def domain_edge_size(problem: Problem) -> float:
    """Infinite if no species can demix by itself."""
    widths = [edge_width(problem.case, species) for species in mobile(problem.case)]
    return _EDGE_SHARES[problem.surface.is_meridian] * min(widths, default=math.inf)


def affordable_size(problem: Problem) -> float:
    """The least to which a default mesh is refined."""
    surface = problem.surface
    most = _MOST_CELLS[surface.is_meridian][problem.moves]
    return problem.sizing.size * (len(surface.cells) / most) ** (1 if surface.is_meridian else 0.5)
