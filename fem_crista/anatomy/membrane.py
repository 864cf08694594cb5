"""An inner membrane as fine flat triangles, with all that its anatomy is read from."""

from dataclasses import dataclass

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, Triangles


@dataclass(frozen=True)
class InnerMembrane:
    """The smoothed inner membrane, in nm. Each array has a row for each vertex of the mesh.

    Attributes:
        mesh: Flat triangles that point to the matrix. They do not depend on `mesh.size`.
        pieces: The number of the connected piece, as `geometry.pieces` takes it.
        normals: The unit normals of the smooth surface.
        curvatures: Its two principal curvatures, the lower first. Positive round the lumen.
        position_errors: How far the true membrane may lie from the vertex, along the normal.
        rim_error: How far the true place of a rim may lie from the mesh's, along the surface.
        is_on_box: Whether the vertex lies in a face of the tomogram or of a crop.
        is_guessed: Whether the matrix's side there is a guess.
    """

    mesh: Triangles
    pieces: Indices
    normals: Floats
    curvatures: Floats
    position_errors: Floats
    rim_error: float
    is_on_box: Mask
    is_guessed: Mask
