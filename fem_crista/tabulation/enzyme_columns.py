"""The pumps and the synthases of each crista: how many it has, and how fast they work.

An enzyme of a list is spread out as a Gaussian spot, which may reach past its crista's junction.
Yet the real enzyme stands on that crista. So it counts there whole, with all the flux of its spot.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from fem_crista.anatomy.parts import Anatomy
from fem_crista.case.tables.energetics import Kind
from fem_crista.configuration.distributions import stated_total
from fem_crista.configuration.listed_proteins import ListedProteins
from fem_crista.configuration.spots import sums_of_gaussians
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import cell_integrals
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem

# The column of each kind's rate, and the name of that total in a `Solution`.
_RATES: dict[Kind, tuple[str, str]] = {
    "synthase": ("atp_per_s", "atp"),
    "pump": ("pumped_per_s", "pumped"),
}


def cristae_under(anatomy: Anatomy, listed: ListedProteins) -> Indices:
    """Return the crista that each kept protein of a list stands on, or 0."""
    feet = listed.feet[listed.is_kept]
    return anatomy.crista_at(feet, np.zeros_like(feet)) if len(feet) else np.zeros(0, np.int64)


def _of_lists(
    problem: Problem, kind: Kind, initial: Surface, shares: sparse.csr_array, counts: Floats | None
) -> tuple[Floats, Floats] | None:
    """Share out one kind of enzyme among the cristae. Return None if lists cannot decide that.

    Returns the number on each crista, and the share of each cell's flux that each crista's enzymes
    make. `shares` has those of each cell's area, which serve for the enzymes of no list. `counts`
    has the number of all enzymes of this kind in each cell, if each entry gives one.
    """
    assert problem.anatomy is not None
    entries = getattr(problem.case.energetics, f"{kind}s")
    others = [entry for entry in entries if not entry.is_listed]
    if others and (counts is None or len(others) == len(entries)):
        return None
    numbers, fluxes = np.zeros(shares.shape[1]), np.zeros(shares.shape)
    listed_counts = np.zeros(shares.shape[0])
    for index, entry in enumerate(entries):
        listed = problem.distributions.listed.get(f"energetics.{kind}s.{index}")
        if listed is None or not listed.is_kept.any():
            continue
        cristae = cristae_under(problem.anatomy, listed)
        total = stated_total(entry, problem.case, problem.surface)
        if entry.turnover is None:  # the total is a rate
            enzymes, greatest_flux = 1.0, total / len(cristae)
        else:
            enzymes = 1.0 if math.isnan(total) else total / len(cristae)
            greatest_flux = enzymes * entry.turnover * entry.protons_per_cycle
        numbers += enzymes * np.bincount(cristae, minlength=len(numbers))
        spots, *_ = sums_of_gaussians(
            initial, listed.centres[listed.is_kept], cristae, entry.width, entry.is_particle_list
        )
        in_cells = cell_integrals(initial, spots)
        fluxes[:, : spots.shape[1]] += greatest_flux * in_cells.clip(0)
        listed_counts += enzymes * in_cells.sum(axis=1)
    if others and counts is not None:
        rest = (counts - listed_counts)[:, None] * shares.toarray()
        numbers += rest.sum(axis=0)
        fluxes += rest.clip(0) * np.mean([e.turnover * e.protons_per_cycle for e in others])
    sums = fluxes.sum(axis=1, keepdims=True)
    return numbers, np.divide(fluxes, sums, out=shares.toarray(), where=sums > 0)


def enzyme_columns(
    problem: Problem, initial: Surface, shares: sparse.csr_array, totals: dict[str, Floats]
) -> dict[str, Any]:
    """Return the numbers of enzymes and their rates, for the boundary membrane and each crista.

    Enzymes with only a total `rate` and no list have no number.

    Args:
        problem: A problem with [energetics] and an anatomy.
        initial: A state's mesh, with each node where it was at the start.
        shares: The share of each cell that the boundary membrane and each crista cover.
        totals: The state's integrals over each cell, by name.
    """
    numbers: dict[str, Any] = {}
    rates = {}
    for kind, (column, total) in _RATES.items():
        name = f"{kind}s"
        if of_lists := _of_lists(problem, kind, initial, shares, totals.get(name)):
            numbers[name], flux_shares = of_lists
            rates[column] = totals[total] @ flux_shares
        else:
            numbers[name] = totals[name] @ shares if name in totals else [None] * shares.shape[1]
            rates[column] = totals[total] @ shares
    return numbers | rates
