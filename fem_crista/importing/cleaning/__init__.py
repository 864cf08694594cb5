"""The first stage of an import: from a file to an oriented manifold of flat triangles."""
