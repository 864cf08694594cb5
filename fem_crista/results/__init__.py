"""Result folders: XDMF, tables, checkpoints and figures."""

FORMAT = 1  # of results and checkpoints

ANIMATION = "animation.gif"
CASE = "case.toml"
CHECKPOINT = "checkpoint.npz"
FINAL = "final.vtu"
H5 = "crista.h5"
HISTORY = "history.csv"
OVERVIEW = "overview.png"
PROFILES = "profiles.csv"
SUMMARY = "summary.json"
UNSETTLED = "unsettled.vtu"  # the last shape of a steady run that has not ended
VIEW = "view.html"
XDMF = "crista.xdmf"
# Of each resolved compartment, by its name.
VOLUME_H5 = {"lumen": "lumen.h5", "matrix": "matrix.h5"}
VOLUME_XDMF = {"lumen": "lumen.xdmf", "matrix": "matrix.xdmf"}
TABLES = {name: f"{name}.csv" for name in ("cristae", "junctions", "particles")}

# What only the end of a run writes, what any run writes, and what one with volumes adds.
CLOSING_FILES = (SUMMARY, FINAL, UNSETTLED, OVERVIEW, ANIMATION, VIEW)
RUN_FILES = (*CLOSING_FILES, CASE, CHECKPOINT, H5, HISTORY, PROFILES, XDMF)
VOLUME_FILES = (*VOLUME_H5.values(), *VOLUME_XDMF.values())
