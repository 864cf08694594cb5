"""Sphinx's settings. The site is the README and the pages that its last table lists."""

import re
import shutil
from pathlib import Path

import ziamath
from docutils import nodes

project, author = "fem-crista", "The fem-crista developers"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "meshes/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_fence_as_directive, myst_heading_anchors = ["math"], 3
default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
add_module_names, napoleon_use_ivar = False, True
html_theme, html_title, html_math_renderer = "furo", project, "ziamath"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]

# A shared glyph would repeat its id in each equation.
ziamath.config.svg2 = False


def add_contents(app, name, source):
    if name != root_doc:
        return
    for part, links in re.findall(
        r"^\| (\w+) \| (\[.*)", source[0].partition("## Manual")[2], re.M
    ):
        pages = [f"{title} <{page}>" for title, page in re.findall(r"\[(.+?)\]\((.+?)\)", links)]
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {part}", *pages, "```\n"])


def typeset(translator, node):
    """As paths, so that a reader needs no script, font or network."""
    for line in re.sub(r"\\(begin|end)\{gathered\}", "", node.astext()).split("\\\\"):
        picture = ziamath.Latex(line.strip(), size=18, color="currentColor").svg()
        label = translator.attval(line.strip())
        translator.body.append(f'<div class="equation" role="math" aria-label="{label}">')
        translator.body.append(f"{picture}</div>")
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("ziamath", (typeset, None), (typeset, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
