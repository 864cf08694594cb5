"""How protons change κ, σ and C0: by the paper's law, or by the user's."""

from __future__ import annotations

import math
from operator import mul, sub, truediv
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import DENSITY, Faults, Name, Table, exactly_one, key
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity
from fem_crista.laws import Moduli, apply_law, linear_law
from fem_crista.terms.acidity import Buffer, buffers
from fem_crista.terms.built_in import BuiltIn
from fem_crista.terms.material import material
from fem_crista.terms.membrane import Membrane

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.state import FormState


class CouplingKeys(Table):
    """How protons change the membrane: each change is that at h = `reference`, or that from none
    to all of the sites of `buffer` being protonated."""

    reference: Annotated[Quantity | None, Number(DENSITY, POSITIVE)] = key(
        "The proton density that the changes refer to. Per length only on tubes."
    )
    buffer: Name = key("In place of `reference`: the name of one of `protons.buffers`.")
    tension: Annotated[float, Number()] = key("δσ/σ0.", 0.0)
    curvature: Annotated[Quantity | float, Number(("", "1/nm"))] = key(
        "δC0 with a unit; on tubes also R δC0 as a plain number.", 0.0
    )
    bending: Annotated[Literal["stationary"] | float, Number(words=("stationary",))] = key(
        "δκ/κ0. On tubes, 'stationary' picks the value that drives no flow (w_h = 0).", 0.0
    )


def _scale(case: Case) -> Faults:
    coupling = case.coupling
    if coupling is None or case.protons is None or case.model.mechanics == "rigid":
        return
    yield from exactly_one(coupling, "coupling", ["reference", "buffer"], "a coupling")
    names = [buffer.name for buffer in case.protons.buffers]
    if coupling.buffer and coupling.buffer not in names:
        remedy = f"Choose from {', '.join(map(str, names))}" if names else "Add [[protons.buffers]]"
        yield "coupling.buffer", f"there is no buffer {coupling.buffer!r}. {remedy}"


class Coupling(BuiltIn):
    """With no table its changes are zero, so that one compiled form serves both."""

    rules = (_scale,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return super().applies(case) and case.protons is not None

    @property
    def _buffer(self) -> Buffer | None:
        case = self.problem.case
        return next(
            (b for b in buffers(case) if case.coupling and b.name == case.coupling.buffer), None
        )

    def _reduced(self, state: FormState) -> Expr:
        """ĥ."""
        if self._buffer is not None:
            return self._buffer.gain(state)
        return state.constant(1 / (material(self.problem.case).reference or math.inf)) * state["h"]

    def straightened(self, stored: Floats) -> Floats:
        """What h, as stored, would be for the same ĥ if ĥ kept its slope at h = 0."""
        if not self.problem.unknowns["h"].logarithmic:
            return stored
        excess = np.expm1(stored)
        return excess / (1 + excess * self._buffer.share()) if self._buffer else excess

    def moduli(self, state: FormState) -> Moduli:
        given, scales = material(self.problem.case), self.problem.scales
        reduced = self._reduced(state)
        change = given.bending_change, given.tension_change, given.curvature_change
        if state.law in (None, linear_law):
            return Moduli(*(reduced * state.constant(value) for value in change))
        # A law is promised κ0 and the typical length as its units.
        units = [
            state.constant(unit) for unit in (scales.energy, scales.tension, 1 / scales.length)
        ]
        rest = self.problem.term(Membrane).moduli(state)
        scaled = (Moduli(*map(truediv, row, units)) for row in (rest, map(state.constant, change)))
        found = apply_law(state.law, reduced, *scaled)
        return Moduli(*map(sub, map(mul, found, units), rest))
