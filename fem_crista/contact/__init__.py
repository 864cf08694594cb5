"""Contact of the membrane with itself and with a wall, by the penalty method.

- `penalty.py` has the physics: the contact energy, the contact force and its stiffness.
- `rays.py` measures the distance from the membrane to itself, and its derivatives.
- `wall.py` measures the distance to a fixed wall.
- `cells.py` has the geometry of a quadratic cell.

All of it works on plain arrays of the whole membrane, which every MPI rank holds.
"""
