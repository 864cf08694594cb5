"""The readers of VTK's legacy and XML files, and the geometry of its Bézier cells."""
