"""The area and the volume that each piece keeps, and a given pressure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs import limits
from fem_crista.inputs.key_tables import Table, key, one_of
from fem_crista.inputs.kinds import Number
from fem_crista.inputs.units import Quantity
from fem_crista.laws import ufl
from fem_crista.mesh.measures import exact_samples, pieces, split
from fem_crista.mesh.surface import Surface
from fem_crista.terms.built_in import BuiltIn, Density, Unknown
from fem_crista.terms.ends import column_name
from fem_crista.terms.species.term import Species

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.problem import Problem


# On a sphere or a cylinder the area and the volume constraint are one and the same to first
# order. Letting each yield by this share, per unit of its multiplier, keeps them apart.
_COMPLIANCE = 1e-12
# The scatter that cells make of a uniform curvature, twice over, per square of the angle by which
# an edge turns: on triangles and on a curve. The last is the solver's own.
_SCATTER, _LEAST_SCATTER = (0.06, 0.01), 1e-4
_MINIMAL = "model.area: on a flat or minimal surface, no small displacement changes the area."


class ConstraintKeys(Table):
    area: Annotated[
        Literal["free", "fixed", "inextensible"], one_of("free", "fixed", "inextensible")
    ] = key("Keep the total area, or the area of every patch.", "free")
    volume: Annotated[Literal["free", "fixed"], one_of("free", "fixed")] = key(
        "Keep the enclosed volume.", "free"
    )
    pressure: Annotated[Quantity | None, Number(("pN/nm^2",))] = key(
        "With a free volume: the lumen's pressure minus the matrix's."
    )


def _indeterminacy(problem: Problem, surface: Surface) -> str | None:
    """A normal displacement u changes the area by ∫ C u, and the volume by ∫ u."""
    sizing = problem.sizing
    noise = (
        max(_LEAST_SCATTER, _SCATTER[surface.is_meridian] * sizing.coarseness**2) / sizing.length
    )
    for piece in split(surface):
        at = exact_samples(piece)
        curvatures, areas = at.cell_means(at.total_curvature), at.areas.sum(axis=1)
        mean = np.average(curvatures, weights=areas)
        if np.average((curvatures - mean) ** 2, weights=areas) > noise**2:
            continue
        if abs(mean) < noise:
            return _MINIMAL
        if problem.case.model.volume == "fixed":
            return (
                "model.volume: on a sphere, a cylinder or another shape of uniform curvature, "
                "keeping the area and keeping the volume are one constraint."
            )
    return None


def _warn_of_no_spare_area(problem: Problem) -> None:
    """A small bulge gains too little area for the constraint to be felt within its tolerance."""
    if _indeterminacy(problem, problem.surface) == _MINIMAL:
        problem.warnings.append(
            "model.area: the initial shape is flat or minimal, so it has no area to spare and "
            "cannot bulge while that is kept. Any small displacement is an error of the solver. "
            'Use model.area = "free", with a tension.'
        )


class _KeptByEachPiece(BuiltIn):
    """μ (∫ density − its initial value), with a multiplier μ for each piece."""

    name: ClassVar[str]  # of the key, and of the unknown
    dimension: ClassVar[int]  # of what is kept
    sign: ClassVar[int]  # of the multiplier in the energy
    output: ClassVar[str]

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(getattr(case.model, cls.name) == "fixed")

    def check(self) -> None:
        if (count := len(split(self.problem.surface))) > limits.MAX_PIECES:
            raise InputError(
                f"{self.problem.case.origin}: geometry.pieces: {count} pieces would each keep "
                f"their own {self.name}, and the limit is {limits.MAX_PIECES}. Run them in groups."
            )

    @property
    def _scale(self) -> float:
        return self.problem.scales.energy / self.problem.scales.length**self.dimension

    def unknowns(self) -> Iterator[Unknown]:
        count = len(split(self.problem.surface))
        yield Unknown.auxiliary(
            self.name,
            self._scale,
            space="global",
            size=count,
            variational=True,
            multiplier=True,
            block="shape",
        )

    def _multiplier(self, state: FormState) -> Expr:
        return ufl.dot(state[self.name], state.in_piece)

    def constraint(self, state: FormState) -> Density:
        # The caps do not change, so they are left out.
        rule, multipliers = replace(self.problem.volume, caps=0.0), state[self.name]
        kept = np.array([rule.area_and_volume(piece) for piece in split(self.problem.surface)])
        if (shape := self.problem.case.geometry.built_in) and (asked := shape.area_and_volume()):
            kept = np.array([asked])  # the mesh's own, until a branch changes them
        kept = kept[:, self.dimension - 2]
        yields = ufl.elem_mult(state.constant(_COMPLIANCE * abs(kept) / self._scale), multipliers)
        work = ufl.dot(multipliers, state.constant(self.sign * kept) + yields / 2)
        density = state.volume if self.dimension == 3 else 1
        return Density(self.sign * self._multiplier(state) * density, -work / state.reference_area)

    def totals(self, state: FormState) -> dict[str, Expr]:
        return {self.output: self._multiplier(state)}

    def measures(self, solution: Solution) -> dict[str, float]:
        """The mean over the surface, and each of several pieces under its first loop's name."""
        found = {self.output: solution.totals[self.output] / solution.totals["area"]}
        if len(own := solution.values[self.name]) > 1:
            piece, ends = pieces(solution.surface), solution.surface.ends
            first = {piece[ends[name][0]]: column_name(name) for name in reversed(ends)}
            found |= {f"piece_at_{first[i]}_{self.output}": value for i, value in enumerate(own)}
        return found


class FixedArea(_KeptByEachPiece):
    name, dimension, sign, output = "area", 2, 1, "tension_multiplier_pN_per_nm"

    def check(self) -> None:
        super().check()
        _warn_of_no_spare_area(self.problem)

    def indeterminacy(self, surface: Surface) -> str | None:
        return _indeterminacy(self.problem, surface)


class FixedVolume(_KeptByEachPiece):
    name, dimension, sign, output = "volume", 3, -1, "pressure_multiplier_pN_per_nm2"

    def check(self) -> None:
        super().check()
        if not self.problem.encloses_volume:
            self.problem.warnings.append(
                "model.volume: these open sheets enclose no volume. Each keeps the volume between "
                "itself and its initial shape at zero, which is not the same as keeping a lumen "
                "between two of them."
            )


class Inextensibility(BuiltIn):
    """div v = 0, written as the balance of a unit density, which keeps the area exactly."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.area == "inextensible"

    def check(self) -> None:
        _warn_of_no_spare_area(self.problem)

    def unknowns(self) -> Iterator[Unknown]:
        scales = self.problem.scales
        yield Unknown.auxiliary(
            "tension",
            scales.tension,
            space="vertices",
            conserved=True,
            advected=True,
            baseline=1.0,
            marangoni=True,
            multiplier=True,
            test_scale=scales.time / scales.length**2,
        )

    def constraint(self, state: FormState) -> Density:
        return Density(state["tension"])

    def totals(self, state: FormState) -> dict[str, Expr]:
        return {"tension": state["tension"]}

    def measures(self, solution: Solution) -> dict[str, float]:
        return {FixedArea.output: solution.totals["tension"] / solution.totals["area"]}

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        added = solution.values["tension"] + self.problem.term(Species).tension(solution)
        return {"tension_pN_per_nm": solution.moduli.tension + added}

    def indeterminacy(self, surface: Surface) -> str | None:
        return _indeterminacy(self.problem, surface)


class Pressure(BuiltIn):
    """−p V. It is there at p = 0 too, so that one compiled form serves both."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return super().applies(case) and case.model.volume == "free"

    def energy(self, state: FormState) -> Density:
        pressure = self.problem.case.model.pressure or 0.0
        on_caps = state.constant(-pressure * self.problem.volume.caps)
        return Density(-state.constant(pressure) * state.volume, on_caps / state.reference_area)
