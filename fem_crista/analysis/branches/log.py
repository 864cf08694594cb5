"""What is noted at each point of a branch."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.analysis.branches.key_range import KeyRange
from fem_crista.analysis.branches.result import Branch
from fem_crista.frames import Frame
from fem_crista.summary import Extremes, headline_values, validity_warnings

if TYPE_CHECKING:
    from fem_crista.models.continuation.branch_tracer import TracedPoint
    from fem_crista.models.nonlinear.model import MembraneModel

# Beside the summary's figures: they tell shapes apart that those do not.
_FURTHER = "r_min_nm", "r_max_nm"
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


@dataclass
class Log:
    """All but `frames` is plain enough for JSON."""

    rows: list[dict[str, float]] = field(default_factory=list)
    points: list[dict[str, Any]] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)  # one of each kind
    frames: list[Frame] = field(default_factory=list)

    def copy(self) -> Log:
        return Log(*(part.copy() for part in vars(self).values()))

    def add(self, point: TracedPoint, model: MembraneModel, key: KeyRange) -> None:
        index, value, measures = len(self.rows), key.value(point.share), model.measures()
        extremes = Extremes()
        extremes.add(measures)
        row = headline_values(model.problem, extremes, measures)
        row |= {name: measures[name] for name in _FURTHER if name in measures}
        row |= {"value": value, "unstable_modes": point.unstable}
        self.rows.append(row | {"cells": len(model.solution.surface.cells)})
        self.frames.append(model.frame(index))
        warnings = [*validity_warnings(model.problem, extremes), *model.warnings()]
        if found := point.bifurcation:
            entry = {"kind": found.kind, "value": value, "index": index, "modes": found.modes}
            if found.kind == "hopf":
                entry["angular_frequency_per_s"] = found.frequency
            self.points.append(entry)
            if not found.is_located:
                self.warnings[f"point {index}"] = (
                    f"The {found.kind.replace('_', ' ')} near {key.text(point.share)} is known "
                    "only to within its neighbours in branch.csv. A lower mesh.size may locate it."
                )
        elif point.is_neutral:
            warnings.append(
                "A mode is neutral to within the error of the mesh, and is not counted as unstable."
            )
        if point.may_hide_crossings:
            warnings.append(
                "A growth rate comes so near to zero that two crossings may cancel within the "
                "shortest step. Follow a narrow range about this value to tell."
            )
        for warning in warnings:
            kind = _NUMBER.sub("", warning)
            if "depends on the way" in warning:  # it grows along the branch
                self.warnings[kind] = f"Last at {key.text(point.share)}: {warning}"
            self.warnings.setdefault(kind, f"First at {key.text(point.share)}: {warning}")

    def result(self, key: KeyRange, end: str, reason: str, warnings: list[str]) -> Branch:
        names = [name for name in self.rows[0] if all(name in row for row in self.rows)]
        columns = {name: np.array([row[name] for row in self.rows]) for name in names}
        values, unstable = columns.pop("value"), columns.pop("unstable_modes")
        notes = self.points, end, reason, [*warnings, *self.warnings.values()]
        return Branch(key.axis.key, key.axis.unit, values, columns, unstable, self.frames, *notes)
