"""Proton-driven shape changes of mitochondrial cristae.

The names in `__all__` are the public API. They load on first use, so that importing the package
does not import FEniCS.
"""

import importlib
from typing import Any

_HOMES = {
    "Case": "case.schema",
    "InputError": "errors",
    "Moduli": "laws",
    "Profile": "frames",
    "Result": "simulation",
    "Snapshot": "frames",
    "SolverError": "errors",
    "estimate_error": "analysis.error_estimate",
    "load_result": "output.loading",
    "plot": "output.plotting",
    "response": "analysis.response",
    "stability": "analysis.stability",
    "load_case": "case.reading",
    "make_case": "case.reading",
    "run": "running",
    "simulate": "simulation",
    "with_values": "case.reading",
}
__all__ = [*_HOMES, "theory"]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module(f"{__name__}.theory")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
