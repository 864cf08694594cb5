"""Protons on the membrane, as their excess h over a baseline H.

    d/dt ∫ c φ + ∫ [ D ∇h·∇φ − c (a − ẋ)·∇φ ] = ∫ [ f(t) (source − sink (H + h)) − release h ] φ

The amount c is h and a = 0, or with advection c = H + h and a = v. What buffers bind adds to c,
always with a = 0. At an open end h = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Indices
from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import (
    DENSITY,
    NOT_RADIANS,
    Faults,
    Position,
    Size,
    Switch,
    Table,
    key,
    needed,
    one_of,
    required,
    stated,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number
from fem_crista.inputs.units import Quantity
from fem_crista.laws import ufl
from fem_crista.mesh.measures import pieces
from fem_crista.terms.acidity import PH, BufferKeys, buffers, has_ph, resting_density
from fem_crista.terms.built_in import EVOLVING, EXPONENT, BuiltIn, Unknown
from fem_crista.terms.ends import named_loops
from fem_crista.terms.material import is_paper_model, per_area
from fem_crista.terms.placement import Placement, bell

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.mesh.surface import Surface
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.reference import Reference


# A piece that has less than this share of the sinks has only the tail of a distant one.
_LEAST_SINK = 1e-9


class Source(Placement):
    """Proton pumps. Each entry is placed in exactly one way."""

    rate: Annotated[Quantity, Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)] = required(
        "Protons per time in state III, in total."
    )


class Sink(Placement):
    """ATP synthases, placed with the same keys as the sources."""

    rate: Annotated[Quantity, Number(("nm/s", "nm^2/s"), NOT_NEGATIVE)] = required(
        "Multiplies the density H + h. A length per time only on tubes."
    )

    def total(self, case: Case) -> float:
        return per_area(case, self.rate)


class Prescribed(Table):
    """A given field h, in place of the reaction-diffusion equation."""

    shape: Annotated[
        Literal["gaussian", "step", "uniform"], one_of("gaussian", "step", "uniform")
    ] = required("The step is amplitude × erf((z − position) / (√2 width)).")
    position: Position = key("The z of the peak, or of the middle of the step.")
    width: Size = key("The standard deviation.")
    amplitude: Annotated[Quantity, Number(DENSITY)] = required(
        "The peak. Per length only on tubes."
    )


class ProtonKeys(Table):
    """The excess h of protons over the baseline H."""

    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key(
        "D. Required unless the field is prescribed."
    )
    baseline: Annotated[
        Literal["balanced"] | Quantity, Number(DENSITY, NOT_NEGATIVE, words=("balanced",))
    ] = key("H. 'balanced' is the total of the sources over that of the sinks.", "balanced")
    ph: Annotated[float | None, PH] = key(
        "That of the lumen. With `layer`, in place of `baseline`."
    )
    layer: Size = key("The thickness of water whose free protons at that pH are H.")
    release_rate: Annotated[Quantity | None, Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)] = (
        key("k_r: the excess passes to the lumen at this rate. Default 0.")
    )
    open_ends: Annotated[tuple[str, ...], kinds.Names()] = key(
        "Where h = 0: 'junction', 'tip', or a mesh's loops. The others are closed.", ()
    )
    advection: Switch = key("Nonlinear: the flow carries H + h, and stretching dilutes it.", False)
    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
    buffers: tuple[BufferKeys, ...] = ()
    prescribed: Prescribed | None = None


def _protons(case: Case) -> Faults:
    protons = case.protons
    if protons is None:
        return
    if (field := protons.prescribed) is not None:
        if field.shape != "uniform":
            yield from needed(field, "protons.prescribed", ["position", "width"], "for this shape")
        return
    yield from needed(protons, "protons", ["diffusivity"], "unless the field is prescribed")
    escapes = [name for name in ("release_rate", "open_ends") if getattr(protons, name)]
    if is_paper_model(case) and (beyond := stated(protons, "ph") + escapes):
        yield (
            "model.mechanics",
            f"'linear', the default, is on this tube the paper's model, and has no "
            f"protons.{beyond[0]}. Use 'nonlinear' or 'rigid'",
        )
    drained = any(sink.rate for sink in protons.sinks)
    if protons.sources and not (drained or escapes or case.terms) and case.time.steady:
        yield "protons.sinks", "with sources and no sink there is no steady state. Add a sink"
    elif stated(protons, "ph", "layer") or case.energetics is not None:
        return
    elif protons.baseline == "balanced" and not (protons.sources and drained):
        yield (
            "protons.baseline",
            "'balanced', the default, needs a source and a sink with a rate > 0. Add them, "
            "or give the baseline as a density",
        )


def exchange(source: Any, sink: Any, baseline: Any, h: Any) -> Any:
    """source − sink (H + h), at full drive."""
    return source - sink * (baseline + h)


class Protons(BuiltIn):
    rules = (_protons,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.protons is not None

    @property
    def keys(self) -> ProtonKeys:
        """With no table, those of no protons."""
        return self.problem.case.protons or ProtonKeys.model_construct()

    @property
    def source(self) -> float:
        """In total, per s."""
        return self.problem.distributions.totals.get("protons.sources", 0.0)

    @property
    def sink(self) -> float:
        """In total, in nm²/s."""
        return self.problem.distributions.totals.get("protons.sinks", 0.0)

    @property
    def baseline(self) -> float:
        if has_ph(self.problem.case):
            return resting_density(self.problem.case)
        if isinstance(self.keys.baseline, Quantity):
            return per_area(self.problem.case, self.keys.baseline)
        return self.source / self.sink if self.sink else 0.0

    @property
    def typical(self) -> float:
        """The order of magnitude of h."""
        if self.keys.prescribed is not None:
            return abs(per_area(self.problem.case, self.keys.prescribed.amplitude)) or 1.0
        diffusivity = float(self.keys.diffusivity or 1)
        flow = max(self.source, min(self.sink, diffusivity) * self.baseline)
        return flow / (2 * math.pi * diffusivity) or self.baseline or 1.0

    def _open_nodes(self, surface: Surface) -> Indices:
        key = f"{self.problem.case.origin}: protons.open_ends"
        loops = named_loops(self.problem.surface, self.keys.open_ends, key)
        return np.concatenate([np.zeros(0, np.int64), *(surface.ends[name] for name in loops)])

    def check(self) -> None:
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
        self._refuse(closed & ~drained & (fed | drained.any()), "sink", "state")
        self._refuse(closed & drained & ~fed & has_ph(case), "source", "pH")

    def _refuse(self, lacking: np.ndarray, what: str, outcome: str) -> None:
        if lacking.any():
            surface = self.problem.surface
            middle = surface.points[pieces(surface) == lacking.argmax()].mean(axis=0)
            raise InputError(
                f"{self.problem.case.origin}: protons.{what}s: the piece around "
                f"({', '.join(f'{x:.4g}' for x in middle)}) nm has no {what}, and so no "
                f"steady {outcome}. Place one on it, or leave it out with geometry.pieces."
            )

    def fields(self) -> Iterator[Unknown]:
        diffuses, as_ph = self.keys.prescribed is None, has_ph(self.problem.case)
        bound = sum(buffer.sites * buffer.share() for buffer in buffers(self.problem.case))
        yield Unknown(
            "h",
            "1/nm^2",
            self.baseline if as_ph else self.typical,
            diffusivity=float(self.keys.diffusivity or 0),
            advected=self.keys.advection,
            baseline=self.keys.advection * self.baseline,
            conserved=diffuses,
            evolves=diffuses,
            totals_as=("proton_count", "proton_balance_error"),
            logarithmic=as_ph,
            resting=as_ph * (self.baseline + bound),
            exponent=as_ph,
            accuracy=EXPONENT if as_ph else EVOLVING,
            block=None if self.keys.advection else "fields",
        )

    def fixed(self, reference: Reference) -> Iterator[tuple[str, Indices, int]]:
        yield "h", self._open_nodes(reference.surface), 0

    def reactions(self, state: FormState) -> dict[str, Expr]:
        if self.keys.prescribed is not None:
            return {}
        rate, h = 0.0, state["h"]
        if self.problem.case.energetics is None:
            source, sink = state.density("protons.sources"), state.density("protons.sinks")
            rate = state.drive * exchange(source, sink, state.constant(self.baseline), h)
        return {"h": rate - state.constant(self.keys.release_rate or 0.0) * h}

    def rate_warnings(self) -> Iterator[str]:
        coupling = self.problem.case.coupling
        is_coupled = coupling and (coupling.tension or coupling.bending or coupling.curvature)
        if self.keys.advection and (is_coupled or {"h", "ph"} & self.problem.names_in_energy):
            yield (
                "With protons.advection, stretching dilutes the protons, but their forces are "
                "the paper's, at a fixed h. So energy_pN_nm can rise with no drive. For forces "
                "at a fixed count, write the protons as a Field of a term."
            )

    def prescribed(self, z: Expr, constant: Callable[[Any], Expr]) -> Expr:
        """At full drive: a Gaussian, a step and a constant, weighted so that one form serves."""
        field = self.keys.prescribed
        assert field is not None
        position, width = constant(field.position or 0.0), constant(field.width or 1.0)
        weights = np.array([field.shape == shape for shape in ("gaussian", "step", "uniform")])
        step = ufl.erf((z - position) / (math.sqrt(2) * width))
        amplitudes = constant(weights * per_area(self.problem.case, field.amplitude))
        return ufl.dot(amplitudes, ufl.as_vector([bell(z, position, width), step, 1]))

    def given(self, state: FormState) -> dict[str, Expr]:
        if self.keys.prescribed is None:
            return {}
        return {"h": state.drive * self.prescribed(state.z, state.constant)}

    def equations(self, state: FormState) -> Iterator[Form]:
        for name, value in self.given(state).items():
            rate = (state[name] - value) / state.constant(self.problem.scales.time)
            yield state.surface.integral(rate * state.test(name))
