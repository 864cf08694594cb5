"""The sites on which the proteins with states stand: nodes of the membrane, each with its area.

A protein does not move, so its states obey ordinary differential equations at each point. Placing
them on the nodes is the method of lumped masses. It conserves every amount exactly, and lets no
solute skip along the membrane by binding at one end of a cell and leaving at the other.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.distributions import Distributions
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import fill_edge_middles, lumped_integrals
from fem_crista.mesh.surface import Surface

_TAIL = 1e-9  # of its peak, below which a protein's density counts as none


@dataclass(frozen=True)
class Sites:
    """The nodes of the initial membrane that carry any protein with states.

    Attributes:
        nodes: Their numbers. On triangles they are vertices.
        areas: The area of the membrane that each stands for, in nm².
        densities: For each protein by its name, its density at each site, per nm².
    """

    nodes: Indices
    areas: Floats
    densities: dict[str, Floats]

    def on_membrane(self, values: np.ndarray, membrane: Surface) -> np.ndarray:
        """Return the sites' values at the initial membrane's nodes, and 0 where none is."""
        nodal = np.zeros(len(membrane.points), values.dtype)
        nodal[self.nodes] = values
        if not membrane.is_meridian:
            fill_edge_middles(membrane, nodal)
        return nodal


def find_sites(case: Case, surface: Surface, distributions: Distributions) -> Sites:
    """Share out each protein's molecules among the nodes of a membrane, and keep their number."""
    attached = distributions.attached
    areas = lumped_integrals(surface, np.zeros(len(surface.points)), np.ones(len(surface.cells)))
    # The pole of a meridian has no area, and neither have the middles of the triangles' edges.
    has_area = areas > _TAIL * areas.max()
    densities = {}
    for protein in case.proteins:
        key = protein.column("proteins")
        column = distributions.column(key)
        counts = lumped_integrals(
            surface, attached.at_nodes[:, column], attached.in_cells[:, column]
        )
        density = np.divide(counts, areas, out=np.zeros(len(areas)), where=has_area)
        density[density < _TAIL * density.max()] = 0
        densities[protein.name] = density * distributions.totals[key] / (density @ areas or 1)
    nodes = np.flatnonzero(np.any([np.zeros(len(areas)), *densities.values()], axis=0))
    return Sites(nodes, areas[nodes], {name: each[nodes] for name, each in densities.items()})
