"""From a user's rough mesh or segmentation to a smooth surface of curved cells.

`pipeline` is the entry point, and runs two stages. `cleaning/` reads the file (`formats/`,
`segmentations/`), makes a manifold of it (`repair/`) and finds which side is the matrix (`walls/`).
`fitting/` then removes the noise (`smoothing/`) and lays the curved cells.
"""
