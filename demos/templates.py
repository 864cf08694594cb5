"""The cases that `fem-crista init` writes, as starting points for the demos."""

from importlib.resources import files

import fem_crista


def template(name, values=None):
    return fem_crista.load_case(files("fem_crista") / "case" / "templates" / f"{name}.toml", values)
