"""Lagrange multipliers that keep the area and the volume of each piece, and a given pressure."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.ends import column_name
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs import limits
from fem_crista.mesh.measures import exact_samples, pieces, split_into_pieces
from fem_crista.mesh.surface import Surface
from fem_crista.physics.species import Species
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.context import TermContext
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import Balance, EnergyRole, SolverSettings, Unknown

# On a sphere or a cylinder the area and the volume constraint are one and the same to first
# order. Letting each yield by this share, per unit of its multiplier, keeps them apart.
_COMPLIANCE = 1e-12
# The scatter that cells make of a uniform curvature, twice over, per square of the angle by which
# an edge turns.
_SCATTER_ON_TRIANGLES, _SCATTER_ON_CURVES = 0.06, 0.01
_LEAST_SCATTER = 1e-4  # that the solver's own tolerance leaves
_MINIMAL = "model.area: on a flat or minimal surface, no small displacement changes the area."


def _indeterminacy(problem: TermContext, surface: Surface) -> str | None:
    """Return the key at fault and why, if a shape leaves the multiplier of the area arbitrary.

    A normal displacement u changes the area by ∫ C u, and the volume by ∫ u. So with C = 0 the
    area constraint is void to first order, and with a uniform C it repeats that of the volume.
    """
    sizing = problem.sizing
    scatter = _SCATTER_ON_CURVES if surface.is_meridian else _SCATTER_ON_TRIANGLES
    noise = max(_LEAST_SCATTER, scatter * sizing.coarseness**2) / sizing.length
    for piece in split_into_pieces(surface):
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


def _warn_of_no_spare_area(problem: TermContext) -> None:
    """Warn if a flat or minimal initial shape must keep its area, and so cannot bulge.

    A small bulge gains too little area to violate the constraint beyond the solver's tolerance.
    """
    if _indeterminacy(problem, problem.surface) == _MINIMAL:
        problem.warnings.append(
            "model.area: the initial shape is flat or minimal, so it has no area to spare and "
            "cannot bulge while that is kept. Any small displacement is an error of the solver. "
            'Use model.area = "free", with a tension.'
        )


class _KeptByEachPiece(ModelTerm):
    """A constraint that keeps the area, or the volume, of each connected piece.

    It adds ± μ (∫ density − its initial value) to the Lagrangian, with a multiplier μ per piece.

    Attributes:
        name: That of the key in [model], and of the multiplier among the unknowns.
        dimension: 2 for an area, and 3 for a volume.
        sign: The sign of the multiplier's term in the Lagrangian.
        output: The multiplier's column of history.csv.
    """

    name: ClassVar[str]
    dimension: ClassVar[int]
    sign: ClassVar[int]
    output: ClassVar[str]

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(getattr(case.model, cls.name) == "fixed")

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    def check(self) -> None:
        """Raise InputError if there are too many pieces for each to have its own multiplier."""
        count = len(split_into_pieces(self.problem.surface))
        if count > limits.MAX_PIECES:
            raise InputError(
                f"{self.problem.case.origin}: geometry.pieces: {count} pieces would each keep "
                f"their own {self.name}, and the limit is {limits.MAX_PIECES}. Run them in groups."
            )

    @property
    def _scale(self) -> float:
        """The order of magnitude of the multiplier."""
        return self.problem.scales.energy / self.problem.scales.length**self.dimension

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the Lagrange multiplier, as a global unknown with a component for each piece."""
        count = len(split_into_pieces(self.problem.surface))
        yield Unknown(
            self.name,
            self._scale,
            space="global",
            size=count,
            role=EnergyRole(is_varied=True, is_multiplier=True),
            solver=SolverSettings(accuracy=None, block="shape"),
        )

    def _multiplier(self, state: FormState) -> Expr:
        """Return the multiplier of the piece on which the point lies."""
        return ufl.dot(state[self.name], state.in_piece)

    def _kept_values(self) -> Floats:
        """Return the area in nm², or the volume in nm³, that each piece must keep."""
        # The caps do not change, so they are left out.
        rule = replace(self.problem.volume, caps=0.0)
        sizes = np.array(
            [rule.area_and_volume(piece) for piece in split_into_pieces(self.problem.start_shape)]
        )
        shape = None if self.problem.start else self.problem.case.geometry.built_in
        asked = shape.area_and_volume() if shape else None
        if asked:
            sizes = np.array([asked])  # the mesh's own, until a branch changes them
        return sizes[:, self.dimension - 2]

    def constraint(self, state: FormState) -> Density:
        """Return μ × density on the surface, less μ × the kept value, spread over the reference."""
        multipliers = state[self.name]
        kept = self._kept_values()
        compliance = state.constant(_COMPLIANCE * abs(kept) / self._scale)
        yielded = ufl.elem_mult(compliance, multipliers)
        work = ufl.dot(multipliers, state.constant(self.sign * kept) + yielded / 2)
        density = state.volume if self.dimension == 3 else 1
        return Density(self.sign * self._multiplier(state) * density, -work / state.reference_area)

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the multiplier as a density, from whose integral its mean is found."""
        return {self.output: self._multiplier(state)}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the multiplier's mean, and that of each piece, named by its first end."""
        columns = {self.output: solution.totals[self.output] / solution.totals["area"]}
        multipliers = solution.values[self.name]
        if len(multipliers) > 1:
            piece, ends = pieces(solution.surface), solution.surface.ends
            first_end = {piece[ends[name][0]]: column_name(name) for name in reversed(ends)}
            for number, value in enumerate(multipliers):
                columns[f"piece_at_{first_end[number]}_{self.output}"] = value
        return columns


class FixedArea(_KeptByEachPiece):
    """Keeps the area of each piece. The multiplier is a uniform tension."""

    name = "area"
    dimension = 2
    sign = 1
    output = "tension_multiplier_pN_per_nm"

    def multiplier_tension(self, solution: Solution) -> Floats:
        """Return at each node the tension in pN/nm that keeps the area of the node's piece."""
        return solution.values[self.name][pieces(solution.surface)]

    def check(self) -> None:
        """Refuse too many pieces, and warn if the shape has no area to spare for a bulge."""
        super().check()
        _warn_of_no_spare_area(self.problem)

    def indeterminacy(self, surface: Surface) -> str | None:
        """Return the key at fault and why, if this shape leaves the tension arbitrary."""
        return _indeterminacy(self.problem, surface)


class FixedVolume(_KeptByEachPiece):
    """Keeps the volume of each piece. The multiplier is the pressure inside."""

    name = "volume"
    dimension = 3
    sign = -1
    output = "pressure_multiplier_pN_per_nm2"

    def check(self) -> None:
        """Refuse too many pieces, and warn if the membrane encloses no volume."""
        super().check()
        if not self.problem.encloses_volume:
            self.problem.warnings.append(
                "model.volume: these open sheets enclose no volume. Each keeps the volume between "
                "itself and its initial shape at zero, which is not the same as keeping a lumen "
                "between two of them."
            )


class Inextensibility(ModelTerm):
    """Keeps the area of every patch of lipids: div v = 0, with a tension as its multiplier.

    It is written as the balance of a unit density, which keeps the whole area exactly. The tension
    is linear and the flow quadratic, as in the Taylor–Hood element.
    """

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.area == "inextensible"

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    def check(self) -> None:
        """Warn if the initial shape has no area to spare for a bulge."""
        _warn_of_no_spare_area(self.problem)

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the local tension λ. Its equation is the balance of a unit density: div v = 0."""
        scales = self.problem.scales
        yield Unknown(
            "tension",
            scales.tension,
            space="vertices",
            balance=Balance(is_advected=True, baseline=1.0),
            role=EnergyRole(is_multiplier=True, drives_marangoni_flow=True),
            solver=SolverSettings(accuracy=None, test_scale=scales.time / scales.length**2),
        )

    def constraint(self, state: FormState) -> Density:
        """Return the tension λ as an energy per area, through which λ acts on shape and flow."""
        return Density(state["tension"])

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the tension λ as a density, from whose integral its mean is found."""
        return {"tension": state["tension"]}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the mean over the area of the tension λ that keeps the membrane inextensible."""
        return {FixedArea.output: solution.totals["tension"] / solution.totals["area"]}

    def multiplier_tension(self, solution: Solution) -> Floats:
        """Return the tension λ at the nodes, in pN/nm."""
        return solution.values["tension"]

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        """Return the whole tension at the nodes: σ, the multiplier λ and the osmotic tension."""
        added = solution.values["tension"] + Species.on(self.problem).osmotic_tension(solution)
        return {"tension_pN_per_nm": solution.moduli.tension + added}

    def indeterminacy(self, surface: Surface) -> str | None:
        """Return the key at fault and why, if this shape leaves the tension arbitrary."""
        return _indeterminacy(self.problem, surface)


class Pressure(ModelTerm):
    """The energy −p V of a given pressure. It acts at p = 0 too, so one compiled form serves."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics != "rigid" and case.model.volume == "free"

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    def energy(self, state: FormState) -> Density:
        """Return the density of −p V, with the volume under the end caps as a constant part."""
        pressure = self.problem.case.model.pressure or 0.0
        on_caps = state.constant(-pressure * self.problem.volume.caps)
        return Density(-state.constant(pressure) * state.volume, on_caps / state.reference_area)
