"""The weak forms and the totals in the volumes and at the proteins' sites."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_crista.discretisation.domains import Domain, MappedFunction, SiteDomain, VolumeDomain
from fem_crista.discretisation.unknown_functions import equation_scale
from fem_crista.fem.jit_cache import compile_form
from fem_crista.frames import Floats
from fem_crista.problem.problem import Problem
from fem_crista.solvers.system import SplitResidual
from fem_crista.symbolic import Expr, Form, gross_rate


@dataclass(frozen=True)
class DomainState:
    """The `LocalState` at a point of a volume, or at a site, `age` steps back."""

    problem: Problem
    domain: Domain
    age: int = 0

    @cached_property
    def _holders(self) -> dict[str, MappedFunction]:
        """The function that holds each unknown on this domain."""
        return {name: function for function in self.domain.functions for name in function.names}

    def stored(self, name: str) -> Expr:
        """Return the pure number that the solver stores for an unknown."""
        holder = self._holders[name]
        return holder.component(name, holder.past[self.age - 1] if self.age else holder.now)

    def __getitem__(self, name: str) -> Expr:
        """Return the value of an unknown, in its own unit."""
        unknown = self.problem.unknowns[name]
        scale = self.constant(unknown.scale)
        return unknown.transform.expression(self.stored(name), scale, self.constant)

    def constant(self, value: Any) -> Expr:
        """Return a number as a constant of this domain's forms."""
        return self.domain.constant(value)

    def protein_density(self, name: str) -> Expr:
        """Return the density of a protein at a site, in all of its states together at the start."""
        assert isinstance(self.domain, SiteDomain)
        return self.domain.densities[name]

    def test(self, name: str) -> Expr:
        """Return the test function of an unknown's balance, scaled to make that a pure number."""
        holder = self._holders[name]
        scale = self.constant(equation_scale(self.problem.unknowns[name], self.problem))
        return scale * holder.component(name, ufl.TestFunction(holder.now.function_space))

    @cached_property
    def rates(self) -> dict[str, dict[str, Expr]]:
        """For each of the domain's places, the sum of all terms' rates by unknown."""
        return {place: self.problem.rates_in(place, self) for place in self.domain.places}


def _transport(state: DomainState, name: str) -> Iterator[Form]:
    """Yield d/dt ∫ c φ + ∫ D ∇c·∇φ for an unknown of a domain. At a site nothing diffuses."""
    domain, test, step = state.domain, state.test(name), state.domain.step
    here, then = domain.places[0], [state, replace(state, age=1), replace(state, age=2)]
    change = sum(step.bdf[age] * each[name] for age, each in enumerate(then))
    yield domain.integral(here, step.time_scaling[name] * step.per_time * change * test)
    if isinstance(domain, VolumeDomain):
        diffusivity = state.constant(state.problem.unknowns[name].diffusivity)
        grad = domain.calculus.grad
        yield domain.integral(here, diffusivity * ufl.dot(grad(state[name]), grad(test)))


def _sources(state: DomainState, name: str) -> Iterator[Form]:
    """Yield − ∫ R φ − ∮ J φ, of an unknown's reactions R and of what enters through the mouth."""
    for place, rates in state.rates.items():
        if name in rates:
            yield state.domain.integral(place, -rates[name] * state.test(name))


def _residual(state: DomainState, function: MappedFunction) -> Form:
    """Return the weak form of the conservation laws of one of a domain's functions:

        d/dt ∫ c φ + ∫ D ∇c·∇φ − ∫ R φ − ∮ J φ = 0

    A copy has only R or J, which the ties add to the equation of the original.
    """
    own = [name for name in function.names if name not in function.copies]
    parts = [part for name in own for part in _transport(state, name)]
    parts += [part for name in function.names for part in _sources(state, name)]
    if not own:
        # No rate need depend on a copy, but DOLFINx needs a block of the Jacobian for it.
        name, place = function.names[0], state.domain.places[-1]
        nothing = state.constant(0.0) * state.stored(name) * state.test(name)
        parts.append(state.domain.integral(place, nothing))
    return sum(parts)


def domain_residuals(states: list[DomainState]) -> list[Form]:
    """Return the weak form of each function of each domain."""
    return [_residual(state, function) for state in states for function in state.domain.functions]


def split_residual(state: DomainState, function: MappedFunction) -> SplitResidual | None:
    """Return the residual of a field in a volume with its transport as products of matrices.

    The mass and the stiffness matrix are assembled once, as the derivatives of `_transport`. The
    result is None for a function whose transport is not linear in what it stores.
    """
    name, step = function.names[0], state.domain.step
    field = state.problem.unknowns[name]
    if function.copies or not field.is_in_volume or field.is_logarithmic:
        return None
    storage, diffusion = _transport(state, name)
    step.bdf.value[0] = 1  # each step sets its own
    size = len(function.now.x.array)  # a matrix has further columns, of other ranks' cells
    mass, stiffness = (
        fem.assemble_matrix(compile_form(ufl.derivative(form, function.now)))
        .to_scipy(ghosted=True)[:size, :size]
        .copy()
        for form in (storage, diffusion)
    )
    mass.eliminate_zeros()

    def add_transport(residual: Floats) -> None:
        """Add the time derivative and the diffusion of the loaded state."""
        now, before, earlier = (each.x.array for each in (function.now, *function.past))
        # The weights add up to zero, and so do the stiffness's rows. Differences save round-off.
        change = step.bdf.value[1] * (before - now) + step.bdf.value[2] * (earlier - now)
        residual += step.time_scaling[name].value * (mass @ change) + stiffness @ (now - now[:1])

    sources = list(_sources(state, name))
    return SplitResidual(sum(sources) if sources else None, add_transport)


def domain_densities(state: DomainState) -> list[tuple[str, str, Expr]]:
    """Return what is to be integrated over a domain: each a total's name, a place and a density."""
    domain, problem = state.domain, state.problem
    parts: list[tuple[str, str, Expr]] = []
    for function in domain.functions:
        own = [name for name in function.names if name not in function.copies]
        parts += [(f"{name} amount", domain.places[0], state[name]) for name in own]
    for place, rates in state.rates.items():
        parts += [(f"{name} net", place, rate) for name, rate in rates.items()]
        parts += [(f"{name} gross", place, gross_rate(rate)) for name, rate in rates.items()]
        parts += [(name, place, each) for name, each in problem.totals_in(place, state).items()]
    return parts


class DomainTotals:
    """Integrates over a domain each balance's amount and rates, and what the terms ask for."""

    def __init__(self, state: DomainState) -> None:
        """Compile one form whose vector holds all totals."""
        domain, parts = state.domain, domain_densities(state)
        self._names = list(dict.fromkeys(name for name, _, _ in parts))
        self._comm = domain.mesh.comm
        test = ufl.TestFunction(domain.totals_space(len(self._names)))
        tested = [
            domain.integral(place, density * test[self._names.index(name)])
            for name, place, density in parts
        ]
        self._form = compile_form(sum(tested))

    def assemble(self) -> dict[str, float]:
        """Return the totals of the loaded state, by name. This is collective."""
        rows = fem.assemble_vector(self._form).array.reshape(-1, len(self._names))
        sums = np.sum(self._comm.allgather(rows.sum(axis=0)), axis=0)
        return dict(zip(self._names, sums.tolist(), strict=True))
