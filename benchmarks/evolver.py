"""The prolate vesicle in Surface Evolver."""

import shutil
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

REDUCED_VOLUME = 0.8
# The spheroid of area 4π and that reduced volume, from which fem-crista starts too.
SEMI_AXES = 0.65931052, 0.65931052, 1.84039047

# Plain refinement leaves kinks that cost several Hessian steps. This lifts each new vertex onto
# the arc that its two parents' normals describe.
REFINE = """
define vertex attribute nn real[3]
smooth_refine := {
  foreach vertex vv do {
    vv.nn[1] := vv.vertexnormal[1]; vv.nn[2] := vv.vertexnormal[2]; vv.nn[3] := vv.vertexnormal[3]
  };
  nold := max(vertex, id); r;
  foreach vertex vv where id > nold do {
    ax := 0; ay := 0; az := 0;
    foreach vv.edge ee do foreach ee.vertex ww where ww.id <= nold do {
      dd := ((ww.x-vv.x)*ww.nn[1] + (ww.y-vv.y)*ww.nn[2] + (ww.z-vv.z)*ww.nn[3]) / 4;
      ax += dd*ww.nn[1]; ay += dd*ww.nn[2]; az += dd*ww.nn[3]
    };
    vv.x += ax; vv.y += ay; vv.z += az
  }
}
"""
# The best of Evolver's four curvature methods here, on the coarsest meshes that can reach the
# tolerances: 980 triangles, and four times as many at each refinement.
METHOD, FREQUENCY = "star_eff_area_sq_mean_curvature", 7


def executable() -> str:
    found = next(filter(None, map(shutil.which, ("evolver", "evolver-nox-d"))), None)
    if found is None:
        raise SystemExit("Surface Evolver is not installed. On Debian: apt install evolver-nox")
    return found


def geodesic_sphere(frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """20 frequency² triangles, turned outwards."""
    angles = np.pi * np.arange(10) / 5
    belt = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), (-1) ** np.arange(10)])
    corners = np.vstack([belt / np.sqrt(5), [[0, 0, 1], [0, 0, -1]]])
    span = range(frequency + 1)
    weights = np.array([(i, j, frequency - i - j) for i in span for j in span[: frequency + 1 - i]])
    points = (weights @ corners[ConvexHull(corners).simplices]).reshape(-1, 3)
    points = np.unique(np.round(points / np.linalg.norm(points, axis=1)[:, None], 9) + 0.0, axis=0)
    faces = ConvexHull(points).simplices
    inwards = np.linalg.det(points[faces]) < 0
    faces[inwards] = faces[inwards, ::-1]
    return points, faces


def write_input(path: Path, refinements: int) -> None:
    """With as few Hessian steps as converge. It prints the energy, over 8πκ, at the end."""
    points, faces = geodesic_sphere(FREQUENCY)
    edges: dict[tuple[int, int], int] = {}

    def edge(a: int, b: int) -> int:
        number = edges.setdefault((min(a, b), max(a, b)), len(edges) + 1)
        return number if a < b else -number

    loops = [[edge(a, b), edge(b, c), edge(c, a)] for a, b, c in faces.tolist()]
    lines = [
        "suppress_warning 1825",  # the rigid motions make its Hessian indefinite
        f"quantity bending energy modulus 1/(4*pi) method {METHOD} global",
        "quantity skin fixed = 4*pi method facet_area global",
        "vertices",
        *(f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points * SEMI_AXES, 1)),
        "edges",
        *(f"{number} {a + 1} {b + 1}" for (a, b), number in edges.items()),
        "faces",
        *(f"{i} {a} {b} {c} tension 0" for i, (a, b, c) in enumerate(loops, 1)),
        "bodies",
        "1 "
        + " \\\n".join(str(i + 1) for i in range(len(faces)))
        + f" volume {REDUCED_VOLUME}*4*pi/3",
        "read",
        REFINE,
        "quiet on; hessian_normal on; g; {hessian_seek} 4",
        *(f"smooth_refine; {{hessian_seek}} {steps}" for steps in (2, 2, 3)[:refinements]),
        'quiet off; printf "RESULT %.10f %d\\n", bending.value, facet_count',
        "quit 0",
    ]
    path.write_text("\n".join(lines) + "\n")
