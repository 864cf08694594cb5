"""Every command and snippet of the manual runs, and every demo."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from reference_cases import extended

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "meshes" / "README.md"]
DEMOS = [path for path in sorted(ROOT.glob("demos/*.py")) if '"__main__"' in path.read_text()]
QUICK_DEMOS = "paper_figures", "second_field", "pancake", "capped_crista"
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def execute(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=800
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path):
    script = ["import subprocess"]
    for language, code in BLOCK.findall(page.read_text()):
        shell = f"subprocess.run(['bash', '-ec', {code!r}], check=True, env=environment)"
        script.append(code if language == "python" else shell)
    # Taken before MPI starts in this process, which would pass its own settings on.
    script.insert(1, "import os; environment = dict(os.environ)")
    (tmp_path / "page.py").write_text("\n".join(script))
    execute([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


# paper_figures.py draws the figures of the other paper_fig scripts.
@pytest.mark.parametrize(
    "demo",
    [d if d.stem in QUICK_DEMOS else extended(d) for d in DEMOS if not d.stem[-1].isdigit()],
    ids=lambda p: p.name,
)
def test_a_demo_draws_its_figures(demo, tmp_path):
    execute([sys.executable, demo, "out"], tmp_path)
    assert list((tmp_path / "out").rglob("*.png"))
