"""What the terms see: a state as UFL expressions in nm, s, pN and mV, and sums over all terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import ufl
from ufl.core.expr import Expr

from fem_crista.laws import Law, Moduli
from fem_crista.models.nonlinear.unknowns import Functions
from fem_crista.terms.built_in import SHAPE, BuiltIn, Density
from fem_crista.terms.chemical_potentials import ChemicalPotentials
from fem_crista.terms.formulas import placed_keys
from fem_crista.terms.placement import bell
from fem_crista.terms.term import Term

_OF_FUNCTIONS = (
    *("constant", "following", "following_field"),
    *("director", "drive", "reference_area", "linearised"),
)


def _components(vector: Expr, index: int | slice) -> Expr:
    return ufl.as_vector(list(vector)[index]) if isinstance(index, slice) else vector[index]


def _expm1(u: Expr) -> Expr:
    """exp(u) − 1, with no cancellation in it or in its derivative. UFL has none."""
    return ufl.conditional(u < -1, ufl.exp(u) - 1, 2 * ufl.sinh(u / 2) * ufl.exp(u / 2))


@dataclass(frozen=True)
class FormState:
    """A `State`, with what built-in terms need besides. Each expression is made once, on demand."""

    functions: Functions
    law: Law | None
    age: int = 0  # how many steps back
    at_nodes: bool = False  # for interpolation, where the mesh has no derivatives
    shift: Expr | None = None  # a further displacement of the membrane itself, about which to vary
    placeholders: Mapping[str, Expr] = field(default_factory=dict)  # for unknowns, scaled
    perturbations: Mapping[str, Expr] = field(
        default_factory=dict
    )  # add to their values, to vary about

    def __getattr__(self, name: str) -> Any:
        if name in _OF_FUNCTIONS:
            return getattr(self.functions, name)
        raise AttributeError(name)

    @cached_property
    def _stored(self) -> dict[str, Expr]:
        functions, found = self.functions, {}
        for name, (space, index) in functions.indices.items():
            unknown, function = functions.problem.unknowns[name], functions.now[space]
            if self.age and space == "nodes":
                function = functions.past[self.age - 1]
            elif self.age and unknown.evolves:
                function = functions.global_past[self.age - 1]
            stored = self.placeholders.get(name, self._local(name, _components(function, index)))
            found[name] = ufl.variable(stored) if unknown.marangoni else stored
        return found

    def _local(self, name: str, components: Expr) -> Expr:
        """Of an unknown with one value for each group of pieces, the value at the point."""
        groups = self.functions.problem.unknowns[name].groups
        return ufl.dot(components, self.functions.indicator(groups)) if groups else components

    def stored(self, name: str) -> Expr:
        """The pure number that stands for an unknown."""
        return self._stored[name]

    @cached_property
    def _unknowns(self) -> dict[str, Expr]:
        found = {}
        for name, unknown in self.functions.problem.unknowns.items():
            stored = _expm1(self.stored(name)) if unknown.logarithmic else self.stored(name)
            if unknown.mean is not None:
                stored = 1 / (1 + self.constant(1 / unknown.mean - 1) * ufl.exp(-stored))
            found[name] = self.functions.scale[name] * stored
            if name in self.perturbations:
                found[name] += self.perturbations[name]
            if unknown.offset:
                found[name] += self.constant(unknown.offset)
        return found

    @cached_property
    def _quantities(self) -> dict[str, Expr]:
        built_ins = self.functions.problem.built_ins
        return {name: value for term in built_ins for name, value in term.quantities(self).items()}

    def __getitem__(self, name: str) -> Expr:
        return self._unknowns[name] if name in self._unknowns else self._quantities[name]

    def amount(self, name: str) -> Expr:
        """Of a balanced unknown, with what is bound."""
        shares = (term.bound(self).get(name, 0) for term in self.functions.problem.built_ins)
        return sum(shares, self[name])

    def _argument(self, name: str) -> Expr:
        space, index = self.functions.indices[self.functions.problem.unknowns[name].rows_of or name]
        test = ufl.TestFunction(self.functions.now[space].function_space)
        return self._local(name, _components(test, index))

    def test(self, name: str) -> Expr:
        """Its unit makes the equation a pure number."""
        return self.functions.test_scale[name] * self._argument(name)

    def data(self, name: str) -> Expr:
        data, function = self.functions.data[name]
        return self.constant(data.scale) * function

    @cached_property
    def in_piece(self) -> Expr:
        """A vector with a 1 for the piece that the point lies on."""
        return self.functions.in_piece() or ufl.as_vector([1.0])

    @cached_property
    def reference(self) -> Any:
        return self.functions.calculus()

    @cached_property
    def displacement(self) -> Expr:
        return self._unknowns.get(SHAPE, 0.0) * self.director

    @cached_property
    def surface(self) -> Any:
        if not self.functions.problem.moves:
            return self.reference
        moved = self.displacement
        return self.functions.calculus(moved if self.shift is None else moved + self.shift)

    @property
    def along_director(self) -> Expr:
        return self[SHAPE] + (0 if self.shift is None else ufl.dot(self.shift, self.director))

    @cached_property
    def _position(self) -> Expr:
        return self.surface.position + self.constant(self.functions.problem.volume.centre)

    x = property(lambda self: self._position[0])
    y = property(lambda self: self._position[1])
    z = property(lambda self: self._position[self.functions.dimension - 1])
    r = property(
        lambda self: self.x if self.surface.axisymmetric else ufl.sqrt(self.x**2 + self.y**2)
    )

    @cached_property
    def volume(self) -> Expr:
        """Its integral is the enclosed volume without the caps, or what `shift` adds to it."""
        if self.shift is not None:
            return ufl.dot(self.shift, self.surface.normal)
        weights = self.constant(self.functions.problem.volume.weights)
        return ufl.dot(ufl.elem_mult(weights, self.surface.position), self.surface.normal)

    @cached_property
    def history(self) -> list[tuple[Expr, "FormState"]]:
        """The time derivative of anything is the sum of these weights times it in these states."""
        states = self, replace(self, age=1), replace(self, age=2)
        return [(self.functions.bdf[i] * self.functions.per_time, s) for i, s in enumerate(states)]

    @cached_property
    def mesh_velocity(self) -> Expr:
        return sum(weight * state.displacement for weight, state in self.history)

    @property
    def drag(self) -> Expr:
        length, time, energy = self.functions.problem.scales
        return self.functions.drag * self.constant(energy * time / length**4)

    @cached_property
    def bands(self) -> list[Expr]:
        """The density of each, with a total of 1."""
        return [
            self["bands"][i] * bell(self.z, self.constant(band.position), self.constant(band.width))
            for i, band in enumerate(self.functions.problem.distributions.bands)
        ]

    def per_area(self, density: Density) -> Expr:
        current, reference = (0.0 if part is None else part for part in density[:2])
        return current + reference * (self.reference.weight / self.surface.weight)

    def density(self, key: str) -> Expr:
        """Of a list of placements, or a fixed species. What is attached to the mesh thins out as
        that stretches."""
        distributions = self.functions.problem.distributions
        column, pairs = distributions.column(key), zip(distributions.bands, self.bands, strict=True)
        if self.at_nodes:
            return self.functions.thinned[column]
        free = sum(self.constant(b.total * (b.column == column)) * unit for b, unit in pairs)
        for follower in distributions.followers:
            if follower.column == column:
                free += self.constant(follower.total / follower.area) * self[follower.fraction]
        return self.per_area(Density(free, sum(f[column] for f in self.functions.attached)))

    @cached_property
    def terms(self) -> list[Term]:
        """With their parameters as constants, so that one compiled form serves all values."""
        return [
            term._with(
                **{name: self.constant(getattr(term, name)) for name in term._keys()}
                | {name: self.density(f"{term._table()}.{name}") for name in placed_keys(term)}
            )
            for term in self.functions.problem.terms
        ]

    @cached_property
    def moduli(self) -> Moduli:
        shares = [moduli for term in self.terms if (moduli := term.moduli(self)) is not None]
        return Moduli(*map(sum, zip(*shares, strict=True)))

    @cached_property
    def energies(self) -> list[tuple[Term, Density]]:
        """Of each term that has one."""
        found = ((term, term.energy(self)) for term in self.terms)
        return [(t, e if isinstance(e, Density) else Density(e)) for t, e in found if e is not None]

    @property
    def tension(self) -> Expr:
        """σ, with the users' energies per area and the tension that dilutes their fields."""
        own = (term.energy(self) for term in self.terms if not isinstance(term, BuiltIn))
        dilution = self.functions.problem.term(ChemicalPotentials).dilution_tension(self)
        return sum((energy for energy in own if energy is not None), self.moduli.tension + dilution)

    @cached_property
    def _potential(self) -> Density:
        """The energy, with the constraints."""
        constraints = (term.constraint(self) for term in self.functions.problem.built_ins)
        shares = [*(energy for _, energy in self.energies), *filter(None, constraints)]
        return Density(
            *(sum(d for d in part if d is not None) for part in zip(*shares, strict=True))
        )

    @property
    def potential(self) -> ufl.Form:
        current, reference, boundary, vertex = self._potential
        form = self.surface.integral(current) + self.reference.integral(reference)
        if not isinstance(boundary, int):
            form += self.reference.end_integral(boundary, self.functions.is_end)
        return form if isinstance(vertex, int) else form + self.reference.vertex_sum(vertex)

    def variation(self, name: str, direction: Expr, energy: ufl.Form | None = None) -> ufl.Form:
        """The change of an energy as an unknown that is not global changes in a direction.

        By default that is the whole energy, with the constraints.
        """
        energy = self.potential if energy is None else energy
        space, index = self.functions.indices[name]
        function = self.functions.now[space]
        components = [0] * len(function)
        components[index] = list(direction) if isinstance(index, slice) else direction  # type: ignore[call-overload]
        parts = ufl.as_vector(components)
        return ufl.derivative(1 / self.functions.scale[name] * energy, function, parts)

    def stationarity(self, multiplier: str, test: Expr | None = None) -> ufl.Form:
        """The equation of an unknown that is dual to another, or to itself."""
        problem = self.functions.problem
        primal = problem.unknowns[problem.unknowns[multiplier].dual_to or ""]
        if test is None:
            test, factor = self._argument(multiplier), self.functions.test_scale[multiplier]
            return factor * self.stationarity(multiplier, test)
        if primal.name == multiplier:
            return ufl.derivative(self.potential, self.placeholders[multiplier], test)
        if primal.mean is None:
            return self.variation(primal.name, test)
        # Varying the logit weighs this equation by φ (1 − φ). The floor keeps it from vanishing.
        phi, nudge = self[primal.name], self.functions.function_for_a_form()
        weight = phi * (1 - phi) + self.constant(primal.floor)
        return ufl.derivative(
            replace(self, perturbations={primal.name: weight * nudge}).potential, nudge, test
        )

    @property
    def marangoni(self) -> Expr:
        """The gradient of the tension that is due to what the membrane carries."""
        unknowns = self.functions.problem.unknowns
        carried = [self.stored(name) for name, unknown in unknowns.items() if unknown.marangoni]
        forces = (ufl.diff(self._potential.current, c) * self.surface.grad(c) for c in carried)
        return sum(forces, ufl.zero(self.functions.dimension))

    def flux(self, name: str) -> Expr:
        """Of a balanced field, through the lipids."""
        for term in self.functions.problem.built_ins:
            if name in (own := term.fluxes(self)):
                return own[name]
        diffusivity = self.functions.problem.unknowns[name].diffusivity
        return -self.constant(diffusivity) * self.surface.grad(self[name])

    def virtual_power(self, w: Expr) -> Expr:
        powers = (term.virtual_power(self, w) for term in self.functions.problem.built_ins)
        return sum(power for power in powers if power is not None)

    @cached_property
    def reactions(self) -> dict[str, Expr]:
        """Of each balanced unknown."""
        found = {unknown.name: ufl.as_ufl(0.0) for unknown in self.functions.problem.balanced}
        for name, rate in (item for term in self.terms for item in term.reactions(self).items()):
            found[name] += rate
        return found
