"""From a user's rough mesh or segmentation to a smooth surface of curved cells.

`pipeline` is the entry point. `formats/` and `segmentations/` read the file, `repair/` makes a
manifold of it, `walls/` finds which side is the matrix, and `smoothing/` lays the curved cells.
"""
