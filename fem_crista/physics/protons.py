"""Protons on the membrane, as their excess h over a baseline H.

    d/dt ∫ c φ + ∫ [ D ∇h·∇φ − c (a − ẋ)·∇φ ] = ∫ [ f(t) (source − sink (H + h)) − release h ] φ

The amount c is h and a = 0, or with advection c = H + h and a = v. What buffers bind adds to c,
always with a = 0. At an open end h = 0.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_crista.case.acidity import has_ph, has_surface_protons, resting_density
from fem_crista.case.material import per_area
from fem_crista.case.model_kinds import is_paper_model
from fem_crista.case.schema import Case
from fem_crista.case.tables.protons import ProtonKeys
from fem_crista.configuration.ends import named_loops
from fem_crista.configuration.reference import Reference
from fem_crista.errors import InputError
from fem_crista.frames import Indices
from fem_crista.inputs.key_tables import (
    Faults,
    given_keys,
    missing_key_faults,
)
from fem_crista.inputs.units import Quantity
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.physics.acidity import buffers
from fem_crista.symbolic import Expr, Form, bell, ufl
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import FixedValues, ModelTerm
from fem_crista.terms.transforms import Logarithm, Transform
from fem_crista.terms.unknowns import (
    EVOLVING,
    EXPONENT,
    Balance,
    EnergyRole,
    SolverSettings,
    Unknown,
)

# A piece that has less than this share of the sinks has only the tail of a distant one.
_LEAST_SINK = 1e-9


def _proton_faults(case: Case) -> Faults:
    """Yield each key of [protons] that is missing, or that leaves the protons no way out."""
    protons = case.protons
    if protons is None or not (protons.prescribed or has_surface_protons(case)):
        return
    if (field := protons.prescribed) is not None:
        if field.shape != "uniform":
            yield from missing_key_faults(
                field, "protons.prescribed", ["position", "width"], "for this shape"
            )
        return
    yield from missing_key_faults(
        protons, "protons", ["diffusivity"], "unless the field is prescribed"
    )
    escapes = [name for name in ("release_rate", "open_ends") if getattr(protons, name)]
    if is_paper_model(case) and (beyond := given_keys(protons, "ph") + escapes):
        yield (
            "model.mechanics",
            f"'linear', the default, is on this tube the paper's model, and has no "
            f"protons.{beyond[0]}. Use 'nonlinear' or 'rigid'",
        )
    drained = any(sink.rate for sink in protons.sinks)
    if protons.sources and not (drained or escapes or case.terms) and case.time.steady:
        yield "protons.sinks", "with sources and no sink there is no steady state. Add a sink"
    elif given_keys(protons, "ph", "layer") or case.energetics is not None:
        return
    elif protons.baseline == "balanced" and not (protons.sources and drained):
        yield (
            "protons.baseline",
            "'balanced', the default, needs a source and a sink with a rate > 0. Add them, "
            "or give the baseline as a density",
        )


def exchange(source: Any, sink: Any, baseline: Any, h: Any) -> Any:
    """Return the net pumping per area at full drive: source − sink (H + h)."""
    return source - sink * (baseline + h)


class Protons(ModelTerm):
    """The reaction–diffusion equation of the protons, or a prescribed field in its place."""

    rules = (_proton_faults,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return has_surface_protons(case)

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    @property
    def keys(self) -> ProtonKeys:
        """The table [protons], or its defaults if the case has none."""
        return self.problem.case.protons or ProtonKeys.model_construct()

    @property
    def source(self) -> float:
        """The total rate of the sources, per s."""
        return self.problem.distributions.totals.get("protons.sources", 0.0)

    @property
    def sink(self) -> float:
        """The total rate constant of the sinks, in nm²/s."""
        return self.problem.distributions.totals.get("protons.sinks", 0.0)

    @property
    def baseline(self) -> float:
        """H, per nm²: from the pH, as given, or such that sources and sinks balance at h = 0."""
        if not has_surface_protons(self.problem.case):
            return 0.0
        if has_ph(self.problem.case):
            return resting_density(self.problem.case)
        if isinstance(self.keys.baseline, Quantity):
            return per_area(self.problem.case, self.keys.baseline)
        return self.source / self.sink if self.sink else 0.0

    @property
    def typical_excess(self) -> float:
        """The order of magnitude of the excess h, per nm².

        A total flow J that diffuses away from a spot raises the density by about J / 2πD.
        """
        if self.keys.prescribed is not None:
            return abs(per_area(self.problem.case, self.keys.prescribed.amplitude)) or 1.0
        diffusivity = float(self.keys.diffusivity or 1)
        flow = max(self.source, min(self.sink, diffusivity) * self.baseline)
        return flow / (2 * math.pi * diffusivity) or self.baseline or 1.0

    def _open_nodes(self, surface: Surface) -> Indices:
        """Return the nodes of the open ends, at which h = 0."""
        key = f"{self.problem.case.origin}: protons.open_ends"
        loops = named_loops(self.problem.surface, self.keys.open_ends, key)
        return np.concatenate([np.zeros(0, np.int64), *(surface.ends[name] for name in loops)])

    def check(self) -> None:
        """Raise InputError if some piece has no steady state, for want of a sink or a source."""
        case, surface = self.problem.case, self.problem.surface
        closed = np.ones(pieces(surface).max() + 1, dtype=bool)
        closed[pieces(surface)[self._open_nodes(surface)]] = False
        # A user's reaction may drain them.
        needs_sink = case.time.steady and not (case.terms or self.keys.release_rate)
        balanced = self.keys.baseline == "balanced" and not has_ph(case)
        if self.source and not self.sink and ((needs_sink and closed.all()) or balanced):
            raise InputError(
                f"{case.origin}: protons.sinks: a steady state or a balanced baseline needs a sink "
                "with a rate above zero."
            )
        if not needs_sink:
            return
        # Protons do not pass between the pieces of a mesh, so each needs its own way out.
        sources, sinks = (
            self.problem.distributions.by_piece(f"protons.{name}", surface)
            for name in ("sources", "sinks")
        )
        fed, drained = (totals > _LEAST_SINK * totals.sum() for totals in (sources, sinks))
        self._refuse_piece_without(closed & ~drained & (fed | drained.any()), "sink", "state")
        self._refuse_piece_without(closed & drained & ~fed & has_ph(case), "source", "pH")

    def _refuse_piece_without(self, lacking: np.ndarray, what: str, outcome: str) -> None:
        """Raise InputError for the first connected piece that is marked in `lacking`.

        `what` is "source" or "sink", and `outcome` names what has no steady value without one.
        """
        if lacking.any():
            surface = self.problem.surface
            middle = surface.points[pieces(surface) == lacking.argmax()].mean(axis=0)
            raise InputError(
                f"{self.problem.case.origin}: protons.{what}s: the piece around "
                f"({', '.join(f'{x:.4g}' for x in middle)}) nm has no {what}, and so no "
                f"steady {outcome}. Place one on it, or leave it out with geometry.pieces."
            )

    def fields(self) -> Iterator[Unknown]:
        """Yield the excess h. With a pH it is stored as ln(1 + h/H)."""
        diffuses, as_ph = self.keys.prescribed is None, has_ph(self.problem.case)
        bound = sum(buffer.sites * buffer.protonated() for buffer in buffers(self.problem.case))
        balance = Balance(
            diffusivity=float(self.keys.diffusivity or 0),
            is_advected=self.keys.advection,
            baseline=self.baseline if self.keys.advection else 0.0,
            resting_amount=self.baseline + bound if as_ph else 0.0,
            warns_if_rough=False,
        )
        yield Unknown(
            "h",
            self.baseline if as_ph else self.typical_excess,
            "1/nm^2",
            evolves=diffuses,
            transform=Logarithm() if as_ph else Transform(),
            balance=balance if diffuses else None,
            # As in the paper, the forces are those at a fixed h.
            role=EnergyRole(drives_marangoni_flow=True),
            solver=SolverSettings(
                accuracy=EXPONENT if as_ph else EVOLVING,
                block=None if self.keys.advection else "fields",
                is_exponent=as_ph,
            ),
            totals_as=("proton_count", "proton_balance_error"),
        )

    def fixed(self, reference: Reference) -> Iterator[FixedValues]:
        """Yield the Dirichlet condition h = 0 at the open ends."""
        yield "h", self._open_nodes(reference.surface), 0

    def reactions(self, state: FormState) -> dict[str, Expr]:
        """Return the protons' rate per area: f(t) (source − sink (H + h)) − release h."""
        if self.keys.prescribed is not None:
            return {}
        rate, h = 0.0, state["h"]
        if self.problem.case.energetics is None:
            source, sink = state.density("protons.sources"), state.density("protons.sinks")
            rate = state.drive * exchange(source, sink, state.constant(self.baseline), h)
        return {"h": rate - state.constant(self.keys.release_rate or 0.0) * h}

    def rate_warnings(self) -> Iterator[str]:
        """Warn that advected protons which act on the mechanics may raise the energy."""
        coupling = self.problem.case.coupling
        is_coupled = coupling and (coupling.tension or coupling.bending or coupling.curvature)
        if self.keys.advection and (is_coupled or {"h", "ph"} & self.problem.names_in_energy):
            yield (
                "With protons.advection, stretching dilutes the protons, but their forces are "
                "the paper's, at a fixed h. So energy_pN_nm can rise with no drive. For forces "
                "at a fixed count, write the protons as a Field of a term."
            )

    def prescribed(self, z: Expr, constant: Callable[[Any], Expr]) -> Expr:
        """Return the prescribed h at the height z, at full drive.

        It is a weighted sum of a Gaussian, a step and a constant, so that one form serves.
        """
        field = self.keys.prescribed
        assert field is not None
        position, width = constant(field.position or 0.0), constant(field.width or 1.0)
        weights = np.array([field.shape == shape for shape in ("gaussian", "step", "uniform")])
        step = ufl.erf((z - position) / (math.sqrt(2) * width))
        amplitudes = constant(weights * per_area(self.problem.case, field.amplitude))
        return ufl.dot(amplitudes, ufl.as_vector([bell(z, position, width), step, 1]))

    def initial_expressions(self, state: FormState) -> dict[str, Expr]:
        """Return a prescribed field times the drive. A field that diffuses begins at zero."""
        if self.keys.prescribed is None:
            return {}
        return {"h": state.drive * self.prescribed(state.z, state.constant)}

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield, for a prescribed field, the L² projection that sets h to it."""
        for name, value in self.initial_expressions(state).items():
            rate = (state[name] - value) / state.constant(self.problem.scales.time)
            yield state.surface.integral(rate * state.test(name))
