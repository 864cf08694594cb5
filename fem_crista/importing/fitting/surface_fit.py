"""Fitting curved cells to a repaired mesh: smoothing, meshing, and transferring the file's data."""

from dataclasses import dataclass, replace

import numpy as np

from fem_crista.anatomy.parts import Anatomy
from fem_crista.case.placements import placements
from fem_crista.case.resources import check_cells
from fem_crista.case.schema import Case
from fem_crista.case.tables.geometry import Geometry
from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.cleaning.steps import source_name
from fem_crista.importing.fitting import cristae, field_transfer, fit_report
from fem_crista.importing.fitting.fit_warnings import FAILED_FIT_ADVICE, FitError, WarningLog
from fem_crista.importing.fitting.pieces import (
    join_pieces,
    mesh_pieces,
    name_ends,
    piece_numbers_of_cells,
)
from fem_crista.importing.fitting.preparation import (
    MirrorPlanes,
    build_smooth_surface,
    flatten_spikes,
)
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.fields import notes_on_skipped
from fem_crista.importing.smoothing.subdivision import equilateral_edge
from fem_crista.importing.walls.double_walls import double_wall
from fem_crista.mesh import isotropic
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, point_text


@dataclass(frozen=True)
class Imported:
    """The curved cells that were fitted to a user's surface, and what the import has to say.

    Attributes:
        surface: The cells in nm, in the file's frame, with named ends, regions and fields.
        size: The nominal edge length in nm. Given as `mesh.size`, it makes this same mesh.
        own_size: The default edge length that the shape alone asks for, without narrow sources.
        report: Measures of the fit, by name and unit, such as "moved_rms_nm".
        numbers: The number of each cell's connected piece, as `geometry.pieces` takes it.
        marks: The places that the warnings are about, of shape (place, axis).
        roughness: The default of `geometry.smoothing`, in nm; 0 for a file without noise.
        uncut: The file's whole surface, if only a part may have been kept.
        outer: The outer membrane in the file's frame, if the case names one.
        anatomy: The cristae and the junctions, if the case names an outer membrane.
    """

    surface: Surface
    size: float
    own_size: float
    notes: list[str]
    warnings: list[str]
    report: dict[str, float]
    numbers: Indices
    marks: Floats
    roughness: float
    uncut: Triangles | None
    outer: Triangles | None
    anatomy: Anatomy | None


def _check_used_data(
    case: Case, content: FileContent, transferred: field_transfer.TransferredData
) -> list[str]:
    """Check the file's fields and regions that a case uses, and return the warnings about them.

    Raises FormatError, with the reason, if a name is ambiguous or means something left out.
    """
    skipped = [*content.skipped, *transferred.skipped]
    warnings = []
    if label_field := case.geometry.region_field:
        warnings += field_transfer.field_warnings(content, label_field, as_labels=True)
    for path, placement in placements(case):
        if placement.field is not None:
            field = str(placement.field)
            field_transfer.check_name(f"{path}.field", field, transferred.fields, skipped)
            warnings += field_transfer.field_warnings(content, field, as_labels=False)
        if placement.region is not None:
            region = str(placement.region)
            field_transfer.check_name(f"{path}.region", region, transferred.regions, skipped)
    return list(dict.fromkeys(warnings))


def _check_double_wall(cleaned: Cleaned, geometry: Geometry, log: WarningLog) -> None:
    """Raise FitError if a surface is the two faces of a thick membrane, or warn if it partly is.

    There is no check if `geometry.double_wall` is set, or for a segmentation's mid-surface.
    """
    if geometry.double_wall or (cleaned.segmentation and not cleaned.segmentation.filled):
        return
    wall = double_wall(cleaned.mesh, 2 * abs(geometry.offset or 0))
    if wall is None:
        return
    message = wall.message(log.mark(wall.where), cleaned.segmentation is not None)
    if wall.certain:
        raise FitError(f"{source_name(geometry)}: {message}.", cleaned.centre + wall.where)
    log.warnings.append(f"In part, {message}.")


def _smooth_and_mesh(
    cleaned: Cleaned, case: Case, max_default_size: float | None, mirrors: MirrorPlanes
) -> Imported:
    """Check a repaired mesh, smooth it, mesh it with curved cells, and transfer the file's data.

    Raises FormatError or RemeshingError, whose messages do not name the file, or an InputError.
    """
    geometry, content = case.geometry, cleaned.content
    notes = list(cleaned.notes)
    marks = list(cleaned.segmentation.marks) if cleaned.segmentation else []
    log = WarningLog(cleaned.centre, list(cleaned.warnings), marks)

    # What can be refused early is, before the slow steps.
    if geometry.region_field:
        field_transfer.region_field_name(content, geometry.region_field)
    cleaned = replace(cleaned, mesh=flatten_spikes(cleaned.mesh, log))
    if known_size := case.mesh.size or max_default_size:
        check_cells(case, (equilateral_edge(float(cleaned.mesh.areas.sum()), 1) / known_size) ** 2)
    _check_double_wall(cleaned, geometry, log)
    extent = float(np.ptp(cleaned.mesh.points, axis=0).max())
    if geometry.smoothing and geometry.smoothing > extent / 4:
        raise FormatError(
            f"geometry.smoothing would erase a surface that is only {extent:.3g} nm across. Lower "
            "it, or check geometry.unit"
        )

    smooth, default_smoothing = build_smooth_surface(cleaned, geometry, mirrors, notes)
    smoothing = default_smoothing if geometry.smoothing is None else geometry.smoothing
    anatomy = cristae.anatomy_of(cleaned, smooth, geometry.offset or 0) if cleaned.outer else None
    if anatomy and geometry.cristae:
        cleaned, smooth = cristae.cut_out(cleaned, smooth, anatomy, geometry.cristae)
        anatomy = anatomy.only(geometry.cristae)
        notes.append(f"Kept {len(anatomy.cristae)} of the cristae, cut off at their junctions.")
    size = float(case.mesh.size or min(smooth.default_size(), max_default_size or np.inf))
    check_cells(case, isotropic.expected_cells(smooth.mesh, smooth.size_field(size)))
    pieces = mesh_pieces(cleaned, smooth, size, log)
    surface = join_pieces(pieces)
    flat = Triangles.joined([piece.flat for piece in pieces])

    source = Triangles.joined([piece.smooth.mesh for piece in pieces])
    transferred = field_transfer.transfer_to_cells(cleaned, source, surface, geometry.region_field)
    log.warnings.extend(transferred.warnings)
    log.warnings.extend(_check_used_data(case, content, transferred))
    ends = name_ends(cleaned, smooth, pieces)
    notes += notes_on_skipped(transferred.skipped + field_transfer.unused_curves(content, source))
    log.warnings.extend(field_transfer.warnings_on_end_names(content, source))

    is_rough = bool(default_smoothing)
    report = fit_report.measure_fit(cleaned, geometry, flat, surface, smoothing, is_rough)
    notes += fit_report.notes_on_fit(report, len(surface.cells), geometry.offset)
    fit_report.warn_of_poor_fit(flat, surface, smoothing, extent, log)
    points = surface.points + cleaned.centre
    surface = Surface(points, surface.cells, ends, transferred.regions, transferred.fields)
    if anatomy:
        used = [(f"{key}.region", str(entry.region)) for key, entry in placements(case)]
        surface = cristae.with_anatomical_names(surface, anatomy, used)
    progress.finish()
    return Imported(
        surface=surface,
        size=size,
        own_size=smooth.default_size(),
        notes=notes,
        warnings=log.warnings,
        report=report,
        numbers=np.concatenate([piece_numbers_of_cells(cleaned, piece) for piece in pieces]),
        marks=np.reshape(log.marks, (-1, 3)),
        roughness=default_smoothing,
        uncut=cleaned.uncut,
        outer=cleaned.outer and cleaned.outer.moved(cleaned.outer.points + cleaned.centre),
        anatomy=anatomy,
    )


def fit_surface(
    cleaned: Cleaned, case: Case, max_default_size: float | None = None, mirrors: MirrorPlanes = ()
) -> Imported:
    """Smooth a case's repaired mesh, and fit curved cells to it. Raise FitError if that fails.

    Args:
        cleaned: The repaired mesh.
        case: The case, for its [geometry], its `mesh.size`, and the file's data that it uses.
        max_default_size: The largest edge length, in nm, if `mesh.size` is not set.
        mirrors: Planes of symmetry, which the surface is made to meet at a right angle.
    """
    name = source_name(case.geometry)
    try:
        return _smooth_and_mesh(cleaned, case, max_default_size, mirrors)
    except FormatError as error:
        raise FitError(f"{name}: {error}.") from None
    except isotropic.RemeshingError as error:
        where = None if error.where is None else cleaned.centre + error.where
        near = "" if where is None else f" near {point_text(where)} nm"
        message = f"{name}: no smooth surface could be fitted{near}. {FAILED_FIT_ADVICE}"
        raise FitError(message, where) from None
