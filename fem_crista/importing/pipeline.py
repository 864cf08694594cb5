"""Importing a case's surface: first the repair, then the fit of curved cells, each with a cache."""

from dataclasses import replace
from typing import NamedTuple

from fem_crista.case.placements import placements
from fem_crista.case.schema import Case
from fem_crista.case.tables.geometry import Geometry
from fem_crista.errors import InputError
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.cleaning.steps import clean, source_name
from fem_crista.importing.fitting.preparation import MirrorPlanes
from fem_crista.importing.fitting.surface_fit import Imported, fit_surface
from fem_crista.importing.import_cache import get_or_create
from fem_crista.importing.particle_lists import particle_list
from fem_crista.importing.walls.particle_sides import SideMarkers


class _CachedRepair(NamedTuple):
    """A repaired mesh in the import cache, with all the inputs that it depends on."""

    inputs: object
    cleaned: Cleaned


class _CachedFit(NamedTuple):
    """Fitted cells in the import cache, with the inputs that they depend on."""

    inputs: object  # all but the smoothing length and the size, which the result itself states
    size_request: tuple[float | None, float | None]  # `mesh.size`, and the limit on its default
    imported: Imported


def _repair_keys(geometry: Geometry) -> Geometry:
    """Return a copy of [geometry] without `smoothing` and `offset`, which the repair ignores."""
    return geometry.model_copy(update={"smoothing": None, "offset": None})


def _read_particle_lists(case: Case) -> list[SideMarkers]:
    """Read a case's lists of particles, as evidence of which side is the matrix."""
    lists = []
    for path, placement in placements(case):
        if placement.is_particle_list:
            particles = particle_list(placement, case.geometry, f"{case.origin}: {path}")
            are_synthases = path.startswith("energetics.synthases.")
            lists.append(SideMarkers(particles.points, particles.rotations, are_synthases))
    return lists


def _repaired_mesh(case: Case, particle_lists: list[SideMarkers]) -> Cleaned:
    """Return a case's repaired mesh, from the import cache if it is there.

    Raises InputError if the repair leaves choices that the user must make.
    """
    geometry = _repair_keys(case.geometry)
    inputs = geometry, [particles.fingerprint for particles in particle_lists]
    cleaned = get_or_create(
        "repaired",
        matches=lambda entry: entry.inputs == inputs,
        create=lambda: _CachedRepair(inputs, clean(geometry, particle_lists)),
    ).cleaned
    if cleaned.choices:
        questions = "".join(f"\n  {choice}" for choice in cleaned.choices)
        raise InputError(
            f"{case.origin}: {source_name(case.geometry)} leaves choices that change the physics "
            f"(places are in nm):{questions}"
        )
    return cleaned


def import_surface(
    case: Case, max_default_size: float | None = None, mirrors: MirrorPlanes = ()
) -> Imported:
    """Read, repair and smooth a case's mesh or segmentation, and return curved cells on it.

    While the import cache is on, an earlier result for the same inputs is reused.

    Args:
        case: A case whose [geometry] names a file, or holds voxels, or points and faces.
        max_default_size: The largest edge length, in nm, if `mesh.size` is not set.
        mirrors: Planes of symmetry, which the surface is made to meet at a right angle.
    """
    geometry = case.geometry
    particle_lists = _read_particle_lists(case)
    used_data = [(placement.field, placement.region) for _, placement in placements(case)]
    fingerprints = [particles.fingerprint for particles in particle_lists]
    inputs = _repair_keys(geometry), geometry.offset, set(mirrors), used_data, fingerprints
    size_request = case.mesh.size, max_default_size

    def matches(entry: _CachedFit) -> bool:
        """Return whether a cached fit suits the case. Stating a default gives the same mesh."""
        cached = entry.imported
        smoothing = cached.roughness if geometry.smoothing is None else geometry.smoothing
        same_smoothing = smoothing == cached.report["smoothing_nm"]
        same_size = case.mesh.size == cached.size or entry.size_request == size_request
        return same_size and same_smoothing and entry.inputs == inputs

    def create() -> _CachedFit:
        """Repair the case's mesh and fit cells to it, as a new entry for the import cache."""
        cleaned = _repaired_mesh(case, particle_lists)
        imported = fit_surface(cleaned, case, max_default_size, mirrors)
        return _CachedFit(inputs, size_request, imported)

    imported = get_or_create("fitted", matches, create).imported
    # The caller adds to these lists, and must not change those in the cache.
    return replace(imported, notes=list(imported.notes), warnings=list(imported.warnings))
