"""One state as a VTK file."""

from pathlib import Path

from fem_crista.frames import Frame
from fem_crista.results.folder import atomic_write
from fem_crista.results.revolution import as_surface


def write_vtu(path: Path, frame: Frame) -> None:
    """Write one state and its fields as a VTK .vtu file. An axisymmetric state is revolved."""
    import meshio

    surface = as_surface(frame)
    kind = "triangle" if surface.cells.shape[1] == 3 else "triangle6"
    mesh = meshio.Mesh(surface.points, [(kind, surface.cells)], point_data=dict(surface.fields))
    with atomic_write(path) as draft:
        meshio.vtu.write(draft, mesh, compression=None)
