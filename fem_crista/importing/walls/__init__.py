"""Ray casting between the sheets of a membrane, to find their matrix sides and any double walls.

A *piece* is a connected component of a triangle mesh, and a *sheet* is an open piece. The *front*
of a piece is the side to which its normals point. Once the mesh is oriented, the front faces the
matrix, and the back faces the lumen or the intermembrane space.
"""
