"""`inspect_mesh`, which does all that `fem-crista mesh` does, and its tables as data frames."""

import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.analysis.meshes import files, report
from fem_crista.analysis.meshes.survey import NO_PHYSICS, survey_mesh
from fem_crista.case.schema import Case
from fem_crista.case_reader import make_case
from fem_crista.errors import InputError
from fem_crista.importing.formats import check_mesh_file
from fem_crista.inputs.kinds import segmentation_format
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.row_tables import RowTable
from fem_crista.results.tables import to_json_types
from fem_crista.tabulation.shape_rows import COLUMNS

if TYPE_CHECKING:
    from pandas import DataFrame

_KEYS_THAT_NEED_A_UNIT = {"crop", "smoothing", "offset", "outer", "outer_pieces"}


def _minimal_case(name: str, geometry_keys: dict[str, Any], size: str | None) -> Case:
    """Build a case with a surface and no real physics, so that its keys get checked.

    `geometry_keys` go into [geometry], and `size` is `mesh.size`. Without a unit, nm is assumed.
    `name` is what messages call the surface.
    """
    tables = {
        "geometry": {"kind": "mesh", "unit": "nm"} | geometry_keys,
        **NO_PHYSICS,
        "mesh": {"size": size} if size else {},
    }
    try:
        return make_case(tables)
    except InputError as error:
        # The user gave no case, so the message must begin with the name of their file.
        raise InputError(re.sub(r"^case\b", lambda _: name, str(error))) from None


def inspect_mesh(
    file: str | Path | np.ndarray,
    folder: str | Path | None = None,
    *,
    size: str | None = None,
    force: bool = False,
    show: Callable[[str], None] | None = None,
    **geometry: Any,
) -> dict[str, Any]:
    """Import a mesh or a segmentation as a run would, and return mesh.json's content.

    If no smooth surface can be fitted, the InputError is raised once the report is written.

    Args:
        file: A mesh or a segmentation; or an array of labels (z, y, x), with `voxel_size`.
        folder: Where to write the report, the surfaces and their pictures. None for nowhere.
        size: As the key `mesh.size`.
        force: Whether to replace an earlier result in the folder.
        show: Called with the report as text; `print` will do.
        geometry: Keys of a case's [geometry], such as `unit`, `label` or `voxel_size`.

    Example:
        >>> import numpy as np
        >>> radii = np.linalg.norm(np.mgrid[-20:21, -20:21, -20:21], axis=0)
        >>> found = inspect_mesh(abs(radii - 15) < 2, voxel_size="1 nm")
        >>> round(found["measures"][0]["bending_energy_over_8pi_kappa"], 1)
        1.0
    """
    keys = {key: value for key, value in geometry.items() if value is not None}
    if isinstance(file, str | os.PathLike):
        path = Path(file)
        check_mesh_file(path, or_segmentation=True)
        name, keys["file"] = str(path), str(path)
        has_unit = "unit" in keys or segmentation_format(path) is not None
    else:
        name, keys["voxels"], has_unit = "the array", file, True
    needs_unit = size or _KEYS_THAT_NEED_A_UNIT & set(keys)
    if needs_unit and not has_unit:
        raise InputError(
            f"{name}: --crop, --smoothing, --offset, --outer, --outer-pieces "
            "and --size need --unit."
        )
    case = _minimal_case(name, keys, size)
    inputs = input_files(case)
    with nullcontext() if folder is None else claim(folder, force=force, reads=inputs) as output:
        if output:
            output.check(files.DATA_FILES + files.PICTURE_FILES)
            output.check(files.ANATOMY_FILES * case.geometry.has_outer)
        survey = survey_mesh(case, has_unit)
        if show:
            show(report.report_text(survey))
        if output:
            files.write_report(survey, output)

    # A choice that the user has left open may be the cause of a failure, and making that choice is
    # the next step in any case.
    if survey.failure and not survey.cleaned.choices:
        pointer = "" if folder is None else f" The report in {folder} shows the place."
        raise InputError(survey.with_true_unit(f"{survey.failure}{pointer}"))
    return to_json_types(report.report_data(survey))


def measure_cristae(file: str | Path | np.ndarray, **options: Any) -> dict[str, "DataFrame"]:
    """Measure an inner membrane, and return the data frames "cristae" and "junctions".

    They have the columns of cristae.csv and junctions.csv. For the import's warnings, pass
    `show=print`.

    Args:
        file: As in `inspect_mesh`.
        options: Any other arguments of `inspect_mesh`. They must name the outer membrane.

    Example:
        >>> import numpy as np
        >>> radii = np.linalg.norm(np.mgrid[-30:31, -30:31, -30:31], axis=0)
        >>> labels = np.select([abs(radii - r) < 1.2 for r in (27, 21, 9)], [1, 2, 2])
        >>> found = measure_cristae(labels, voxel_size="2 nm", label=2, outer=1, pieces="all")
        >>> found["cristae"]["width_median_nm"].round().tolist()
        [36.0]
    """
    if options.get("outer") is None and options.get("outer_pieces") is None:
        raise InputError("Cristae are found from the outer membrane. Give outer or outer_pieces.")
    report = inspect_mesh(file, **options)
    if "cristae" not in report:
        raise InputError(" ".join([*report["warnings"], *report["choices"]]))
    return {name: RowTable(names, report[name]).frame() for name, names in COLUMNS.items()}
