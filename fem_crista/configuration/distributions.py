"""Where the entries of each list of placements lie on the initial shape."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_crista.case.placements import placed_lists, total_rate
from fem_crista.case.schema import Case
from fem_crista.case.species import species_named
from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.placement import Place
from fem_crista.case.tables.species import SpeciesKeys
from fem_crista.configuration.spots import REACH, PlacementContext, spots
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import (
    cell_integrals,
    exact_samples,
    node_areas,
    node_means,
    node_normals,
    pieces,
)
from fem_crista.mesh.surface import Surface, sample

_FINE = 10  # the degree of the samples that find where the curvature passes a limit
_FAINT = 0.01  # a soft limit that nowhere lets more pass misses the membrane
_EVEN = 1e-9


@dataclass(frozen=True)
class Band:
    """A Gaussian in z, which stays at its height. `column` is that of its list."""

    position: float
    width: float
    total: float
    column: int

    def bell(self, z: Floats) -> Floats:
        return np.exp(-(((z - self.position) / self.width) ** 2) / 2)


@dataclass(frozen=True)
class SpeciesBound:
    """A total that is spread as a mobile species is, which covers `area`."""

    fraction: str
    area: float
    total: float
    column: int


@dataclass(frozen=True)
class Attached:
    """Densities that move with the mesh, with a column for each list."""

    at_nodes: Floats
    in_cells: Floats

    def totals(self, surface: Surface) -> Floats:
        """A row for each piece."""
        piece, cell_areas = pieces(surface), exact_samples(surface).areas.sum(axis=1)
        totals = np.zeros((piece.max() + 1, self.at_nodes.shape[1]))
        np.add.at(totals, piece, node_areas(surface)[:, None] * self.at_nodes)
        np.add.at(totals, piece[surface.cells[:, 0]], cell_areas[:, None] * self.in_cells)
        return totals

    def stretched(self, before: Surface, after: Surface) -> Self:
        """On the same cells, each of which keeps its totals."""
        old, new = (exact_samples(surface).areas.sum(axis=1) for surface in (before, after))
        # What lies evenly stays smooth, and nodes then carry it far more accurately than cells.
        is_even = np.ptp(self.in_cells, axis=0) <= _EVEN * np.abs(self.in_cells).max(axis=0)
        even = np.where(is_even, self.in_cells[0], 0.0)
        at_nodes, in_cells = self.at_nodes + even, self.in_cells - even
        thinned = at_nodes * node_means(after, old / new)[:, None]
        lost = cell_integrals(before, at_nodes) - cell_integrals(after, thinned)
        return type(self)(thinned, (in_cells * old[:, None] + lost) / new[:, None])

    def nodal(self, surface: Surface) -> Floats:
        """Both parts, at the nodes."""
        means = np.transpose([node_means(surface, column) for column in self.in_cells.T])
        return np.maximum(self.at_nodes + means, 0)

    def scaled_to(self, totals: Floats, surface: Surface) -> Self:
        now = self.totals(surface)
        factors = np.divide(totals, now, out=np.zeros_like(now), where=now != 0)[pieces(surface)]
        in_cells = self.in_cells * factors[surface.cells[:, 0]]
        return replace(self, at_nodes=self.at_nodes * factors, in_cells=in_cells)


@dataclass(frozen=True)
class Distributions:
    totals: dict[str, float]  # of each `Placement.column` and each fixed species, in order
    bands: tuple[Band, ...]
    species_bound: tuple[SpeciesBound, ...]
    attached: Attached
    particles: dict[str, dict[str, Any]]
    fixed_fractions: tuple[str, ...]  # the keys of `totals` that are fixed species

    def column(self, key: str) -> int:
        return list(self.totals).index(key)

    def peak(self, key: str, surface: Surface) -> float:
        """At least the largest density."""
        at, column = exact_samples(surface), self.column(key)
        bells = ((b.total, b.bell(at.points[..., -1])) for b in self.bands if b.column == column)
        in_bands = sum(total * bell / (bell * at.areas).sum() for total, bell in bells)
        attached = self.attached.at_nodes[:, column].max() + self.attached.in_cells[:, column].max()
        species_bound = sum(f.total / f.area for f in self.species_bound if f.column == column)
        return float(np.max(in_bands) + attached + species_bound)

    def by_piece(self, key: str, surface: Surface) -> Floats:
        at, piece = exact_samples(surface), pieces(surface)[surface.cells[:, 0]]
        totals = self.attached.totals(surface)[:, self.column(key)]
        for band in self.bands:
            if band.column == self.column(key):
                weights = (band.bell(at.points[..., -1]) * at.areas).sum(axis=1)
                totals += band.total * np.bincount(piece, weights) / weights.sum()
        even = sum(f.total for f in self.species_bound if f.column == self.column(key))
        return totals + even * np.bincount(piece, at.areas.sum(axis=1)) / at.areas.sum()


def _band_share(band: Place, surface: Surface, key: str) -> float:
    assert band.position is not None and band.width is not None
    low, high = surface.points[:, -1].min(), surface.points[:, -1].max()
    if not low - REACH * band.width < band.position < high + REACH * band.width:
        raise InputError(
            f"{key}.position: {band.position:g} nm is off the membrane. Give a height between "
            f"{low:g} nm and {high:g} nm."
        )
    scale = math.sqrt(2) * band.width
    return (math.erf((high - band.position) / scale) - math.erf((low - band.position) / scale)) / 2


def _named(values: dict[str, Floats], name: int | str, key: str, remedy: str) -> Floats:
    matches = [n for n in values if n == str(name)] or [
        n for n in values if n.casefold() == str(name).casefold()
    ]
    if not matches:
        known = f"Choose from {', '.join(values)}." if values else remedy
        raise InputError(f"{key}: the geometry has no {name!r}. {known}")
    return values[matches[0]]


def within_curvatures(item: Place, surface: Surface, key: str) -> Floats:
    # A mean must count the kinks between the cells too.
    at = sample(surface, _FINE, node_normals(surface) if item.curvature_scale else None)
    curvature = at.total_curvature
    if item.curvature_scale:
        from fem_crista.mesh.surface_means import averaged

        curvature = averaged(surface, curvature, at.areas, _FINE, item.curvature_scale)
    above = -np.inf if item.curvature_above is None else item.curvature_above
    below = np.inf if item.curvature_below is None else item.curvature_below
    shares = ((curvature > above) & (curvature < below)).astype(float)
    if softness := item.curvature_softness:
        # A difference, so that ranges which meet add up to 1.
        shares = (
            np.subtract(*np.tanh([(curvature - x) / (2 * softness) for x in (above, below)])) / 2
        )
    if shares.max() < _FAINT:
        scale = (
            f", at a curvature_scale of {item.curvature_scale:g} nm" if item.curvature_scale else ""
        )
        raise InputError(
            f"{key}: no part of the membrane has such a curvature. Choose limits between "
            f"{curvature.min():.3g} and {curvature.max():.3g} / nm{scale}."
        )
    return at.cell_means(shares)


def _cell_weights(item: Place, surface: Surface, key: str) -> Floats:
    if item.region is not None:
        remedy = "It has no regions; for a mesh file, set geometry.region_field."
        weights = _named(surface.regions, item.region, f"{key}.region", remedy)
    elif item.field is not None:
        weights = _named(surface.cell_fields, item.field, f"{key}.field", "It has no fields.")
        if not np.isfinite(weights).all() or weights.min() < -1e-9 * np.abs(weights).max():
            raise InputError(f"{key}.field: a density must be finite and not negative.")
    else:
        weights = within_curvatures(item, surface, key)
    if not weights.any():
        raise InputError(f"{key}: this covers no part of the membrane. Check any crop.")
    return weights / (exact_samples(surface).areas.sum(axis=1) @ weights)


def _cover(
    species: SpeciesKeys, surface: Surface, key: str, geometry: Geometry, context: PlacementContext
) -> tuple[Floats | float, Floats | float]:
    """The fraction of a fixed species, at the nodes and in the cells."""
    peak, width = float(species.fraction or 0), float(species.width or 0)
    if species.position is not None:
        _band_share(species, surface, key)
        return peak * Band(species.position, width, 0, 0).bell(surface.points[:, -1]), 0.0
    if species.curvature_softness:  # which has no peak that a mesh could find
        return 0.0, peak * within_curvatures(species, surface, key)
    if species.point is None and species.file is None:
        weights = _cell_weights(species, surface, key)
        return 0.0, peak * weights / weights.max()
    bells, count = spots(species, surface, key, geometry, context)
    if species.point is not None:
        # The peak lies at the foot of the point, which is seldom a node.
        place, top = np.array(species.point)[[0, 2] if surface.is_meridian else ...], bells.argmax()
        offset = place - surface.points[top]
        aside = offset @ offset - (offset @ node_normals(surface)[top]) ** 2
        return peak * math.exp(-aside / (2 * width**2)) * bells / bells[top], 0.0
    cover = count * float(species.molecular_area or 0) * bells
    if cover.max() > 1:
        where = ", ".join(f"{x:.4g}" for x in surface.points[cover.argmax()])
        raise InputError(
            f"{key}.file: at ({where}) nm the proteins cover {cover.max():.3g} times the area "
            "there. Raise width, lower molecular_area, or remove those that are listed twice."
        )
    return cover, 0.0


def distribute(case: Case, surface: Surface, context: PlacementContext) -> Distributions:
    lists, bands, species_bound = placed_lists(case), [], []
    columns = [
        column
        for name, items in lists.items()
        for column in dict.fromkeys([item.column(name) for item in items] or [name])
    ]
    columns += [species.output for species in case.species if not species.is_mobile]
    at_nodes, in_cells = (np.zeros((len(n), len(columns))) for n in (surface.points, surface.cells))
    for index, species in enumerate(case.species):
        if not species.is_mobile:
            key, column = f"{case.origin}: species.{index}", columns.index(species.output)
            cover = _cover(species, surface, key, case.geometry, context)
            at_nodes[:, column], in_cells[:, column] = cover
    attached = Attached(at_nodes, in_cells)
    totals = dict(zip(columns, attached.totals(surface).sum(axis=0).tolist(), strict=True))
    for name, items in lists.items():
        for index, item in enumerate(items):
            key, total = f"{case.origin}: {name}.{index}", total_rate(item, case)
            column = columns.index(item.column(name))
            if item.position is not None:
                total *= _band_share(item, surface, key)
                bands.append(Band(item.position, float(item.width or 0), total, column))
            elif item.point is not None or item.file is not None:
                density, count = spots(item, surface, key, case.geometry, context)
                total *= count > 0  # a list may have no particle on the part that was kept
                at_nodes[:, column] += total * density
            elif item.species is None:
                in_cells[:, column] += total * _cell_weights(item, surface, key)
            elif (leader := species_named(case, item.species)).is_mobile:
                area = float(leader.fraction or 0) * exact_samples(surface).areas.sum()
                species_bound.append(SpeciesBound(leader.output, area, total, column))
            else:
                for part in at_nodes, in_cells:
                    part[:, column] += (
                        total / totals[leader.output] * part[:, columns.index(leader.output)]
                    )
            totals[columns[column]] += total
    fixed = tuple(species.output for species in case.species if not species.is_mobile)
    return Distributions(
        totals, tuple(bands), tuple(species_bound), attached, context.particles, fixed
    )
