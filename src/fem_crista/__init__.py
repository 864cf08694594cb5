"""Proton-driven shape changes of mitochondrial cristae.

The names in `__all__` are the public API. They load on first use, so that importing the package
does not import FEniCS.
"""

import importlib
from typing import Any

_HOMES = {
    "Case": "case.schema",
    "Fit": "analysis.fit",
    "InputError": "errors",
    "Moduli": "laws",
    "Profile": "frames",
    "Response": "analysis.response",
    "Result": "simulation",
    "Snapshot": "frames",
    "SolverError": "errors",
    "Stability": "analysis.stability",
    "Sweep": "analysis.sweep",
    "estimate_error": "analysis.error_estimate",
    "fit": "analysis.fit",
    "load_case": "case.reading",
    "load_result": "output.loading",
    "make_case": "case.reading",
    "plot": "output.plotting",
    "response": "analysis.response",
    "run": "running",
    "simulate": "simulation",
    "stability": "analysis.stability",
    "sweep": "analysis.sweep",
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
