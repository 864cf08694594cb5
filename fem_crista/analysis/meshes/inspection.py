"""The whole of `fem-crista mesh`, as a function."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from fem_crista.analysis.meshes import files, report
from fem_crista.analysis.meshes.survey import survey
from fem_crista.case.reader import make_case
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.importing.formats import check_mesh_file
from fem_crista.inputs.kinds import segmentation_format
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.tables import plain


def _least_case(file: Path, keys: dict[str, Any], size: str | None) -> Case:
    """It holds a surface and no more, so that the options are checked like its keys."""
    tables = {
        "geometry": {"kind": "mesh", "file": str(file), "unit": "nm"} | keys,
        "model": {"mechanics": "rigid", "domain": "surface"},
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}},
        "time": {"steady": True},
        "mesh": {"size": size} if size else {},
    }
    try:
        return make_case(tables)
    except InputError as error:
        raise InputError(re.sub(r"^case\b", lambda _: str(file), str(error))) from None


def inspect_mesh(
    file: str | Path,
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
        file: A mesh or a segmentation.
        folder: Where to write the report, the surfaces and their pictures. None for nowhere.
        size: As the key `mesh.size`.
        force: Whether to replace an earlier result in the folder.
        show: Called with the report as text; `print` will do.
        geometry: Keys of a case's [geometry], such as `unit`, `label` or `voxel_size`.

    Example:
        >>> import numpy as np
        >>> radii = np.linalg.norm(np.mgrid[-20:21, -20:21, -20:21], axis=0)
        >>> np.save("shell.npy", abs(radii - 15) < 2)
        >>> found = inspect_mesh("shell.npy", voxel_size="1 nm")
        >>> round(found["measures"][0]["bending_energy_over_8pi_kappa"], 1)
        1.0
    """
    file, keys = Path(file), {key: value for key, value in geometry.items() if value is not None}
    check_mesh_file(file, or_segmentation=True)
    has_unit = "unit" in keys or segmentation_format(file) is not None
    if not has_unit and (
        size or {"crop", "smoothing", "offset", "outer", "outer_pieces"} & set(keys)
    ):
        raise InputError(
            f"{file}: --crop, --smoothing, --offset, --outer, --outer-pieces "
            "and --size need --unit."
        )
    case = _least_case(file, keys, size)
    reads = input_files(case)
    with nullcontext() if folder is None else claim(folder, force=force, reads=reads) as out:
        if out:
            out.check(files.FILES + files.PICTURES)
        found = survey(case, has_unit)
        if show:
            show(report.text(found))
        if out:
            files.write(found, out)
    # An open choice may be the cause, and settling it is the next step in any case.
    if found.failure and not found.cleaned.choices:
        written = "" if folder is None else f" The report in {folder} shows the place."
        raise InputError(found.worded(f"{found.failure}{written}"))
    return plain(report.figures(found))
