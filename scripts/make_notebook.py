"""Write demos/tutorial.ipynb from docs/tutorial.md."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOK = ROOT / "demos" / "tutorial.ipynb"
SET_UP = """\
# Work in a folder of its own, with the command of this very Python.
import os
import sys
from pathlib import Path

if Path.cwd().name != "tutorial":
    Path("results/tutorial").mkdir(parents=True, exist_ok=True)
    os.chdir("results/tutorial")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"\
"""


def notebook() -> str:
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    page = re.sub(r"After `make demo`.*?\n\n", "", page, count=1, flags=re.DOTALL)
    page = re.sub(r"\]\((?!http)", "](../docs/", page)
    cells = []
    for part in re.split(r"^```", page, flags=re.MULTILINE):
        language, _, text = part.partition("\n")
        if language in ("sh", "python"):
            cells.append(new_code_cell("%%bash -e\n" * (language == "sh") + text.strip()))
        elif part.strip():
            cells.append(new_markdown_cell(part.strip()))
    cells.insert(1, new_code_cell(SET_UP))
    for index, cell in enumerate(cells):
        cell.id = f"cell-{index}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.writes(new_notebook(cells=cells, metadata={"kernelspec": kernel})) + "\n"


if __name__ == "__main__":
    NOTEBOOK.write_text(notebook(), encoding="utf-8")
