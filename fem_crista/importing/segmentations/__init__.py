"""From labelled voxels to flat triangles."""
