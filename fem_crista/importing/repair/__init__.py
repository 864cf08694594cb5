"""Repairing a file's cells into an oriented manifold of flat triangles."""
