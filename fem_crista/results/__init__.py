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

# What only the end of a run writes, and everything that a run writes.
CLOSING_FILES = (SUMMARY, FINAL, UNSETTLED, OVERVIEW, ANIMATION, VIEW)
RUN_FILES = (*CLOSING_FILES, CASE, CHECKPOINT, H5, HISTORY, PROFILES, XDMF)
