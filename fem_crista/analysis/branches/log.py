"""The record of a branch: the figures, the shape and the warnings at each of its points."""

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

# These are recorded too, since they tell shapes apart that the summary's figures do not.
_EXTRA_MEASURES = "r_min_nm", "r_max_nm"
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


@dataclass
class BranchLog:
    """What has been recorded at the points of a branch so far.

    A checkpoint stores every attribute but `frames` as JSON, under the attribute's name.

    Attributes:
        rows: For each point, the key's `value`, the number of `unstable_modes`, and the figures.
        points: The bifurcations among the points, as in branch.json.
        warnings: One warning of each kind. A kind is a warning's text without its numbers.
        frames: The shape at each point.
    """

    rows: list[dict[str, float]] = field(default_factory=list)
    points: list[dict[str, Any]] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    frames: list[Frame] = field(default_factory=list)

    def copy(self) -> BranchLog:
        """Return a copy that stays as it is when further points are added to this log."""
        return BranchLog(
            self.rows.copy(), self.points.copy(), self.warnings.copy(), self.frames.copy()
        )

    def add(self, point: TracedPoint, model: MembraneModel, key_range: KeyRange) -> None:
        """Record a point of the branch. The model must hold that point's state."""
        index = len(self.rows)
        measures = model.measures()
        extremes = Extremes()
        extremes.add(measures)
        row = headline_values(model.problem, extremes, measures)
        row |= {name: measures[name] for name in _EXTRA_MEASURES if name in measures}
        row |= {
            "value": key_range.value(point.share),
            "unstable_modes": point.unstable,
            "cells": len(model.solution.surface.cells),
        }
        self.rows.append(row)
        self.frames.append(model.frame(index))

        warnings = [*validity_warnings(model.problem, extremes), *model.warnings()]
        self._add_bifurcation(point, index, key_range)
        for warning in warnings + _stability_warnings(point):
            self._add_warning(warning, key_range.text(point.share))

    def _add_bifurcation(self, point: TracedPoint, index: int, key_range: KeyRange) -> None:
        """List the point in row `index` among the bifurcations, if it is a bifurcation."""
        bifurcation = point.bifurcation
        if not bifurcation:
            return
        entry = {
            "kind": bifurcation.kind,
            "value": key_range.value(point.share),
            "index": index,
            "modes": bifurcation.modes,
        }
        if bifurcation.kind == "hopf":
            entry["angular_frequency_per_s"] = bifurcation.frequency
        self.points.append(entry)
        if not bifurcation.is_located:
            self.warnings[f"point {index}"] = (
                f"The {bifurcation.kind.replace('_', ' ')} near {key_range.text(point.share)} is "
                "known only to within its neighbours in branch.csv. A lower mesh.size may locate "
                "it."
            )

    def _add_warning(self, warning: str, where: str) -> None:
        """Keep a warning if it is the first of its kind. `where` gives the key's value as text."""
        kind = _NUMBER.sub("", warning)
        if "depends on the way" in warning:  # this error grows along the branch, so keep the last
            self.warnings[kind] = f"Last at {where}: {warning}"
        self.warnings.setdefault(kind, f"First at {where}: {warning}")

    def result(self, key_range: KeyRange, end: str, reason: str, warnings: list[str]) -> Branch:
        """Return the recorded points as a `Branch`, with the figures that every point has.

        `end` and `reason` are as in `Branch`. The given `warnings` precede those of the points.
        """
        names = [name for name in self.rows[0] if all(name in row for row in self.rows)]
        columns = {name: np.array([row[name] for row in self.rows]) for name in names}
        values = columns.pop("value")
        unstable_modes = columns.pop("unstable_modes")
        return Branch(
            key=key_range.axis.key,
            unit=key_range.axis.unit,
            values=values,
            measures=columns,
            unstable_modes=unstable_modes,
            frames=self.frames,
            points=self.points,
            end=end,
            reason=reason,
            warnings=[*warnings, *self.warnings.values()],
        )


def _stability_warnings(point: TracedPoint) -> list[str]:
    """Return the reasons, if any, to doubt the number of unstable modes at a point of a branch."""
    warnings = []
    if point.is_neutral and not point.bifurcation:
        warnings.append(
            "A mode is neutral to within the error of the mesh, and is not counted as unstable."
        )
    if point.may_hide_crossings:
        warnings.append(
            "A growth rate comes so near to zero that two crossings may cancel within the "
            "shortest step. Follow a narrow range about this value to tell."
        )
    return warnings
