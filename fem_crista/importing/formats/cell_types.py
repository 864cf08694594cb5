"""Types of cell, by VTK's numbers. Every reader translates its format's own types into these.

In every type the corners come first among a cell's nodes. A number at the end of a name is the
count of nodes. The `LAGRANGE_` and `BEZIER_` types have any degree.
"""

EMPTY = 0
LINE = 3
TRIANGLE = 5
TRIANGLE_STRIP = 6
POLYGON = 7
PIXEL = 8  # a rectangle, whose corners are listed row by row
QUAD = 9
SOLID = 10  # VTK's tetrahedron; the Gmsh and XDMF readers use it for every volume cell
TRIANGLE6 = 22
QUAD8 = 23
QUAD9 = 28
QUAD6 = 30
TRIANGLE7 = 34
QUADRATIC_POLYGON = 36
LAGRANGE_TRIANGLE = 69
LAGRANGE_QUAD = 70
BEZIER_TRIANGLE = 76
BEZIER_QUAD = 77

BEZIER = (BEZIER_TRIANGLE, BEZIER_QUAD)
POINTS_AND_LINES = (EMPTY, 1, 2, LINE, 4, 21, 35, 51, 60, 68, 75)
SOLIDS: tuple[int, ...] = (
    *range(SOLID, 17),  # linear
    *(24, 25, 26, 27, 29, 31, 32, 33, 37),  # quadratic
    *(41, 42),  # convex point set and polyhedron
    *(55, 56),  # parametric
    *range(64, 68),  # higher order
    *range(71, 75),  # Lagrange
    *range(78, 82),  # Bézier
)
