"""How protons change κ, σ and C0: by the paper's law, or by the user's."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_crista.case.acidity import has_ph, has_surface_protons
from fem_crista.case.material import material
from fem_crista.case.schema import Case, law_of
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import Faults, exactly_one
from fem_crista.laws import Moduli, apply_law, linear_law
from fem_crista.physics.acidity import Buffer, buffers
from fem_crista.physics.membrane import Membrane
from fem_crista.symbolic import Expr
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm


def _reference_faults(case: Case) -> Faults:
    """Yield a fault unless the coupling refers to just one of a density and an existing buffer."""
    coupling = case.coupling
    if coupling is None or case.protons is None or case.model.mechanics == "rigid":
        return
    yield from exactly_one(coupling, "coupling", ["reference", "buffer"], "a coupling")
    names = [buffer.name for buffer in case.protons.buffers if buffer.diffusivity is None]
    if coupling.buffer and coupling.buffer not in names:
        remedy = f"Choose from {', '.join(map(str, names))}" if names else "Add [[protons.buffers]]"
        yield "coupling.buffer", f"there is no buffer {coupling.buffer!r} on the membrane. {remedy}"


class Coupling(ModelTerm):
    """The paper's law: κ, σ and C0 each change in proportion to the reduced proton density ĥ.

    With no [coupling] table the changes are zero, so that one compiled form serves both cases.
    """

    rules = (_reference_faults,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        """Whether the case has protons on a moving shape, and no law of the user's."""
        moves = case.model.mechanics != "rigid"
        acts = has_surface_protons(case) or case.coupling is not None
        return moves and acts and law_of(case) is None

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    @property
    def _buffer(self) -> Buffer | None:
        """The buffer whose protonation changes the moduli, or None if h itself does."""
        case = self.problem.case
        name = case.coupling.buffer if case.coupling else None
        return next((buffer for buffer in buffers(case) if buffer.name == name), None)

    def _reduced_density(self, state: FormState) -> Expr:
        """Return ĥ: h over `coupling.reference`, or the rise of a buffer's protonated share."""
        if self._buffer is not None:
            return self._buffer.bound_per_site(state, self.problem)
        return state.constant(1 / (material(self.problem.case).reference or math.inf)) * state["h"]

    def _changes(self, state: FormState) -> Moduli:
        """Return δκ, δσ and δC0, which are the changes at ĥ = 1, as constants."""
        given = material(self.problem.case)
        changes = given.bending_change, given.tension_change, given.curvature_change
        return Moduli(*map(state.constant, changes))

    def moduli(self, state: FormState) -> Moduli:
        """Return ĥ δκ, ĥ δσ and ĥ δC0."""
        reduced = self._reduced_density(state)
        return Moduli(*(reduced * change for change in self._changes(state)))

    def _equivalent_linear_h(self, stored: Floats) -> Floats:
        """Return the stored h that would give the same ĥ if ĥ kept its slope at h = 0."""
        if not has_ph(self.problem.case):
            return stored
        excess = np.expm1(stored)
        return excess / (1 + excess * self._buffer.protonated()) if self._buffer else excess

    def linear_inputs(self) -> dict[str, Callable[[Floats], Floats]]:
        """Return the one field through which protons act on the linear model's mechanics: h."""
        return {"h": self._equivalent_linear_h}


class CouplingLaw(Coupling):
    """A user's `law=`, which gives κ, σ and C0 as any functions of ĥ in place of the paper's."""

    rules = ()  # type: ignore[assignment]

    @classmethod
    def applies(cls, case: Case) -> bool:
        return law_of(case) is not None

    @property
    def guarantees(self) -> Guarantees:
        return replace(ALL_SHORTCUTS, linearisable=False)

    def check(self) -> None:
        """Raise InputError unless the case is nonlinear and has a [coupling] table."""
        case = self.problem.case
        if case.model.mechanics != "nonlinear" or case.coupling is None:
            raise InputError(
                f'{case.origin}: a law needs model.mechanics = "nonlinear" and a [coupling] table. '
                "The linear model knows only a law's slopes at h = 0, which are the couplings."
            )

    def moduli(self, state: FormState) -> Moduli:
        """Return the law's κ, σ and C0, less those at rest, which the membrane's own term adds."""
        law, scales = law_of(self.problem.case), self.problem.scales
        if law is linear_law:
            return super().moduli(state)
        # A law is promised κ0 and the typical length as its units.
        units = [state.constant(u) for u in (scales.energy, scales.tension, 1 / scales.length)]

        def in_law_units(moduli: Moduli) -> Moduli:
            return Moduli(*(value / unit for value, unit in zip(moduli, units, strict=True)))

        rest = Membrane.on(self.problem).moduli(state)
        changes = self._changes(state)
        reduced_density = self._reduced_density(state)
        scaled = apply_law(law, reduced_density, in_law_units(rest), in_law_units(changes))
        parts = zip(scaled, units, rest, strict=True)
        return Moduli(*(value * unit - at_rest for value, unit, at_rest in parts))
