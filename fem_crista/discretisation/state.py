"""A state as UFL expressions in nm, s, pN and mV, with the sums over all terms.

`terms.form_state.FormState` describes each attribute that a term may use.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import ufl

from fem_crista.case.tables.compartments import LUMEN
from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.functions import Functions
from fem_crista.errors import InputError
from fem_crista.fem.calculus import Calculus
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem
from fem_crista.symbolic import Expr, bell
from fem_crista.terms.form_state import Density
from fem_crista.terms.formulas.probe import CURVATURE
from fem_crista.terms.term import Enzyme
from fem_crista.terms.transforms import Logit
from fem_crista.terms.unknowns import BANDS, MOUTH, SHAPE


def _components(vector: Expr, index: int | slice) -> Expr:
    """Return one component of a UFL vector, or a slice of its components as a vector."""
    return ufl.as_vector(list(vector)[index]) if isinstance(index, slice) else vector[index]


@dataclass(frozen=True)
class UflState:
    """The `FormState` that the terms write their forms with. Each expression is made once.

    Attributes:
        functions: Those that the expressions hold.
        age: How many steps back the unknowns are taken.
        at_nodes: Whether the expressions are for interpolation, where the mesh has no derivatives.
        shift: A further displacement of the membrane itself, which is zero, to differentiate by.
        placeholders: What to use in place of the stored numbers of some unknowns.
        perturbations: What to add to the values of some unknowns, to differentiate by.
    """

    functions: Functions
    age: int = 0
    at_nodes: bool = False
    shift: Expr | None = None
    placeholders: Mapping[str, Expr] = field(default_factory=dict)
    perturbations: Mapping[str, Expr] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        """The problem for which the forms are being written."""
        return self.functions.problem

    # --- The unknowns ---

    def _at_point(self, name: str, components: Expr) -> Expr:
        """Return the component at a point of an unknown with a value for each group of pieces."""
        groups = self.problem.unknowns[name].groups
        return ufl.dot(components, self.functions.given.indicator(groups)) if groups else components

    @cached_property
    def _stored(self) -> dict[str, Expr]:
        """The stored number of each unknown that the membrane holds, or has a copy of.

        Those that the lipids carry are UFL variables.
        """
        holders, stored = self.functions.unknowns, {}
        for name, (space, index) in self.functions.layout.indices.items():
            if space not in holders.now:
                continue
            unknown, function = self.problem.unknowns[name], holders.now[space]
            if self.age and (space == "nodes" or unknown.evolves):
                function = holders.past[space][self.age - 1]
            at_point = self._at_point(name, _components(function, index))
            number = self.placeholders.get(name, at_point)
            stored[name] = ufl.variable(number) if unknown.role.drives_marangoni_flow else number
        if traces := self.functions.traces:
            function = traces.past[self.age - 1] if self.age else traces.now
            stored |= {name: traces.component(name, function) for name in traces.names}
        return stored

    def stored(self, name: str) -> Expr:
        """Return the pure number that the solver stores for an unknown."""
        return self._stored[name]

    def scale(self, name: str) -> Expr:
        """Return the scale of an unknown, as a constant."""
        return self.functions.unknowns.scale[name]

    @cached_property
    def _values(self) -> dict[str, Expr]:
        """The value of each unknown, in its own unit."""
        values = {}
        for name, stored in self._stored.items():
            transform = self.problem.unknowns[name].transform
            value = transform.expression(stored, self.scale(name), self.constant)
            values[name] = value + self.perturbations[name] if name in self.perturbations else value
        return values

    @cached_property
    def _quantities(self) -> dict[str, Expr]:
        """What the terms offer by name besides the unknowns, such as the pH."""
        return {name: value for term in self.terms for name, value in term.quantities(self).items()}

    def __getitem__(self, name: str) -> Expr:
        """Return an unknown in its own unit, or a quantity that a term offers, such as the pH."""
        return self._values[name] if name in self._values else self._quantities[name]

    def _argument(self, name: str) -> Expr:
        """Return the unscaled test function of the rows that hold an unknown's equation."""
        if self.problem.unknowns[name].is_in_volume and (traces := self.functions.traces):
            return traces.component(name, ufl.TestFunction(traces.now.function_space))
        space, index = self.functions.layout.indices[self.problem.unknowns[name].equation_rows]
        test = ufl.TestFunction(self.functions.unknowns.now[space].function_space)
        return self._at_point(name, _components(test, index))

    def test(self, name: str) -> Expr:
        """Return the test function of an unknown's equation, scaled to make it a pure number."""
        return self.functions.unknowns.test_scale[name] * self._argument(name)

    # --- Given values ---

    def constant(self, value: Any) -> Expr:
        """Return a number or an array as a constant of the forms."""
        return self.functions.constant(value)

    def reference_constant(self, measure: Callable[[Surface], Any]) -> Expr:
        """Return a constant that is measured again on each new reference configuration."""
        return self.functions.given.measured_constant(measure)

    def reference_field(self, measure: Callable[[Reference], Floats]) -> Expr:
        """Return a nodal vector field that is measured again on each new reference."""
        return self.functions.given.measured_field(measure)

    def data(self, name: str) -> Expr:
        """Return the function that a term has declared as `Data`, in its own unit."""
        data, function = self.functions.given.data[name]
        return self.constant(data.scale) * function

    @cached_property
    def bands(self) -> list[Expr]:
        """The density of each Gaussian band, with an integral of 1."""
        return [
            self[BANDS][i] * bell(self.z, self.constant(band.position), self.constant(band.width))
            for i, band in enumerate(self.problem.distributions.bands)
        ]

    def per_area(self, density: Density) -> Expr:
        """Return a density's parts on the surface and on the reference, per displaced area."""
        current = 0.0 if density.current is None else density.current
        reference = 0.0 if density.reference is None else density.reference
        return current + reference * (self.reference.weight / self.surface.weight)

    def density(self, key: str) -> Expr:
        """Return the density of a list of placed proteins, or the fraction of a fixed species.

        It is the sum of the list's bands, of what follows a mobile species, and of what is
        attached to the mesh. The last part thins out as the mesh stretches.
        """
        distributions = self.problem.distributions
        column = distributions.column(key)
        if self.at_nodes:
            return self.functions.given.attached_at_nodes[column]
        free = sum(
            self.constant(band.total * (band.column == column)) * unit_density
            for band, unit_density in zip(distributions.bands, self.bands, strict=True)
        )
        for bound in distributions.species_bound:
            if bound.column == column:
                free += self.constant(bound.total / bound.area) * self[bound.fraction]
        attached = sum(function[column] for function in self.functions.given.attached)
        return self.per_area(Density(free, attached))

    # --- Geometry ---

    @property
    def director(self) -> Expr:
        """The unit vector d along which each point of the mesh moves."""
        return self.functions.given.director

    @property
    def reference_area(self) -> Expr:
        """The whole area of the reference configuration, as a constant."""
        return self.functions.given.area

    @cached_property
    def in_piece(self) -> Expr:
        """A vector with a 1 for the connected piece on which the point lies, and else zeros."""
        count = self.functions.given.piece_count
        return (
            self.functions.given.indicator(tuple(range(count)))
            if count > 1
            else ufl.as_vector([1.0])
        )

    @cached_property
    def reference(self) -> Calculus:
        """The gradients, normals and integrals of the reference configuration."""
        return self.functions.spaces.calculus()

    @cached_property
    def displacement(self) -> Expr:
        """ξ d, which is zero on a rigid shape."""
        return self._values.get(SHAPE, 0.0) * self.director

    @cached_property
    def surface(self) -> Calculus:
        """The calculus on the displaced surface, whose points are X + ξ d."""
        if not self.problem.moves:
            return self.reference
        moved = self.displacement if self.shift is None else self.displacement + self.shift
        return self.functions.spaces.calculus(moved)

    @property
    def along_director(self) -> Expr:
        """ξ, plus the part of `shift` that lies along the director."""
        return self[SHAPE] + (0 if self.shift is None else ufl.dot(self.shift, self.director))

    @cached_property
    def _position(self) -> Expr:
        """The point of the displaced surface, in the case's own coordinates."""
        return self.surface.position + self.constant(self.problem.volume.centre)

    @property
    def x(self) -> Expr:
        """The first coordinate of the displaced surface. On a meridian that is the radius."""
        return self._position[0]

    @property
    def y(self) -> Expr:
        """The second coordinate of the displaced surface, on triangles."""
        return self._position[1]

    @property
    def z(self) -> Expr:
        """The height of the displaced surface."""
        return self._position[self.functions.spaces.dimension - 1]

    @property
    def r(self) -> Expr:
        """The distance of the displaced surface from the z axis."""
        return self.x if self.surface.axisymmetric else ufl.sqrt(self.x**2 + self.y**2)

    @cached_property
    def curvature(self) -> Expr:
        """C from the term that carries it. On a rigid shape it is the director's divergence."""
        if not self.problem.moves:
            return self.surface.div(self.director)
        if CURVATURE in self.placeholders:
            return self.placeholders[CURVATURE]
        offers = (term.curvature(self) for term in self.terms)
        return next(offer for offer in offers if offer is not None)

    @cached_property
    def volume(self) -> Expr:
        """The density whose integral is the enclosed volume, by the divergence theorem.

        With a `shift`, its integral is what that shift adds to the volume.
        """
        if self.shift is not None:
            return ufl.dot(self.shift, self.surface.normal)
        weights = self.constant(self.problem.volume.weights)
        return ufl.dot(ufl.elem_mult(weights, self.surface.position), self.surface.normal)

    @cached_property
    def mixed_sizes(self) -> dict[str, Expr]:
        """For each mixed compartment and its mouth, the density whose integral is its size.

        What happens in such a place is so written as an integral over the membrane. A compartment
        that follows the membrane gains what the lumen's side of that gains, or loses it.
        """
        problem, compartments = self.problem, self.problem.compartments
        sizes = compartments.volumes | {MOUTH: compartments.mouth_area}
        resolved = {*compartments.resolved, *[MOUTH] * (LUMEN in compartments.resolved)}
        densities = {}
        for place in [place for place, size in sizes.items() if size and place not in resolved]:
            size, moving = sizes[place], None
            if problem.moves and place in compartments.moving:
                sign, rule = 1 if place == LUMEN else -1, problem.volume
                size -= sign * (rule.area_and_volume(problem.surface)[1] - rule.caps)
                moving = sign * self.volume
            fixed = self.constant(size) / self.reference_area
            densities[place] = self.per_area(Density(moving, fixed))
        return densities

    # --- Time ---

    @property
    def drive(self) -> Expr:
        """f(t), from 0 in state IV to 1 in state III."""
        return self.functions.step.drive

    @property
    def time(self) -> Expr:
        """The time at the end of the step, in s."""
        return self.functions.step.time

    @property
    def linearised(self) -> Expr:
        """A constant that is 1 while the matrices of a stability analysis are assembled, else 0."""
        return self.functions.step.linearised

    def time_scaling(self, name: str) -> Expr:
        """Return the factor on the time derivative in an unknown's balance."""
        return self.functions.step.time_scaling[name]

    @cached_property
    def history(self) -> list[tuple[Expr, "UflState"]]:
        """The backward difference formula: d/dt is Σ weight × (the value in that state)."""
        step, states = self.functions.step, (self, replace(self, age=1), replace(self, age=2))
        return [(step.bdf[age] * step.per_time, state) for age, state in enumerate(states)]

    @cached_property
    def mesh_velocity(self) -> Expr:
        """The velocity of the mesh, ẋ = d(ξ d)/dt, by the step's backward difference."""
        return sum(weight * state.displacement for weight, state in self.history)

    @property
    def drag_level(self) -> Expr:
        """The artificial drag on normal motion, as a pure number. It is 0 in real time."""
        return self.functions.step.drag

    @property
    def drag(self) -> Expr:
        """The artificial drag on normal motion, as a force per area and speed."""
        length, time, energy = self.problem.scales
        return self.drag_level * self.constant(energy * time / length**4)

    # --- Sums over all terms ---

    @cached_property
    def terms(self) -> list[Any]:
        """The problem's `ModelTerm`s, with their parameters as constants of the forms."""
        return [term.in_forms(self) for term in self.problem.terms]

    @cached_property
    def moduli(self) -> Moduli:
        """κ, σ and C0: the sum of what each term adds."""
        offers = (term.moduli(self) for term in self.terms)
        shares = [moduli for moduli in offers if moduli is not None]
        return Moduli(*(sum(parts) for parts in zip(*shares, strict=True)))

    @cached_property
    def applied_moment(self) -> Expr:
        """The bending moment that energies other than Helfrich's exert. Usually it is 0."""
        return sum(term.applied_moment(self) for term in self.terms)

    @property
    def tension(self) -> Expr:
        """σ, with what the terms add to the reported tension."""
        return sum((term.tension(self) for term in self.terms), self.moduli.tension)

    @cached_property
    def energies(self) -> dict[str, Density]:
        """The energy of each term that has one, by the term's label."""
        energies = {term.label: term.energy(self) for term in self.terms}
        return {
            label: energy if isinstance(energy, Density) else Density(energy)
            for label, energy in energies.items()
            if energy is not None
        }

    @cached_property
    def lagrangian_density(self) -> Density:
        """The sum of all energies and constraints. A part that no term has is the integer 0."""
        constraints = filter(None, (term.constraint(self) for term in self.terms))
        parts = zip(*self.energies.values(), *constraints, strict=True)
        return Density(*(sum(share for share in part if share is not None) for part in parts))

    @property
    def lagrangian(self) -> ufl.Form:
        """The integral of all energies and constraints, whose derivatives are the forces."""
        current, reference, boundary, vertex = self.lagrangian_density
        form = self.surface.integral(current) + self.reference.integral(reference)
        if not isinstance(boundary, int):
            form += self.reference.end_integral(boundary, self.functions.given.is_end)
        return form if isinstance(vertex, int) else form + self.reference.vertex_sum(vertex)

    def variation(self, name: str, direction: Expr, energy: ufl.Form | None = None) -> ufl.Form:
        """Return the Gateaux derivative of an energy as an unknown's value changes in a direction.

        The energy is by default the Lagrangian. The unknown must not be global.
        """
        energy = self.lagrangian if energy is None else energy
        space, index = self.functions.layout.indices[name]
        function = self.functions.unknowns.now[space]
        components: list[Expr] = [0] * len(function)
        components[index] = list(direction) if isinstance(index, slice) else direction
        return ufl.derivative(1 / self.scale(name) * energy, function, ufl.as_vector(components))

    def stationarity(self, multiplier: str, test: Expr | None = None) -> ufl.Form:
        """Return the equation that the Lagrangian is stationary in what `multiplier` is dual to.

        By default it is tested with the multiplier's own test function.
        """
        if test is None:
            factor = self.functions.unknowns.test_scale[multiplier]
            return factor * self.stationarity(multiplier, self._argument(multiplier))
        unknowns = self.problem.unknowns
        primal = unknowns[unknowns[multiplier].role.dual_to or ""]
        if primal.name == multiplier:
            return ufl.derivative(self.lagrangian, self.placeholders[multiplier], test)
        if not isinstance(primal.transform, Logit):
            return self.variation(primal.name, test)
        # Varying the logit weighs this equation by φ (1 − φ). The floor keeps it from vanishing.
        phi = self[primal.name]
        change = self.functions.given.function_for_a_form()  # stays zero, to differentiate by
        weight = phi * (1 - phi) + self.constant(primal.transform.floor)
        perturbed = replace(self, perturbations={primal.name: weight * change})
        return ufl.derivative(perturbed.lagrangian, change, test)

    @property
    def marangoni(self) -> Expr:
        """The Marangoni force Σ (∂L/∂c) ∇c, over the unknowns c that the lipids carry."""
        force = ufl.zero(self.functions.spaces.dimension)
        for name, unknown in self.problem.unknowns.items():
            if unknown.role.drives_marangoni_flow:
                slope = ufl.diff(self.lagrangian_density.current, self.stored(name))
                force += slope * self.surface.grad(self.stored(name))
        return force

    def virtual_power(self, w: Expr) -> Expr:
        """Return the power per area of all terms' friction, in the virtual flow w."""
        return sum(term.virtual_power(self, w) for term in self.terms)

    def rate_law(self, enzyme: Enzyme) -> Expr | None:
        """Return the rate law that a term gives for an enzyme, or None if no term does."""
        laws = (term.rate_law(self, enzyme) for term in self.terms)
        return next((law for law in laws if law is not None), None)

    def _sum_by_field(self, hook: str) -> dict[str, Expr]:
        """Call a method of every term that returns expressions by field, and add them up.

        Raises InputError if a term names a field that has no balance, where its part would be lost.
        """
        balanced = [unknown.name for unknown in self.problem.balanced]
        sums: dict[str, Expr] = {}
        for term in self.terms:
            for name, part in getattr(term, hook)(self).items():
                if name not in balanced:
                    raise InputError(
                        f"{self.problem.case.origin}: {term.label}: its `{hook}` names {name!r}, "
                        f"which has no balance. Choose from {balanced}."
                    )
                sums[name] = sums[name] + part if name in sums else part
        return sums

    @cached_property
    def reactions(self) -> dict[str, Expr]:
        """The net rate per area of each balanced unknown that the membrane holds or copies."""
        rates = self._sum_by_field("reactions")
        for place, size in self.mixed_sizes.items():
            for name, rate in self.problem.rates_in(place, self).items():
                rates[name] = rates.get(name, 0) + size * rate
        names = [unknown.name for unknown in self.problem.balanced if unknown.name in self._stored]
        return {name: ufl.as_ufl(rates.get(name, 0.0)) for name in names}

    @cached_property
    def turnover(self) -> dict[str, Expr]:
        """The gains and losses that cancel within reversible reactions, for those that have any."""
        return self._sum_by_field("turnover")

    @cached_property
    def _bound(self) -> dict[str, Expr]:
        """The immobile amounts per area that terms bind, such as buffered protons, by field."""
        return self._sum_by_field("bound")

    def amount(self, name: str) -> Expr:
        """Return the conserved amount per area of a balanced unknown, with what is bound.

        A total, or a mixed compartment's amount, is spread over the membrane. The amount within a
        resolved compartment is left out.
        """
        unknown, free = self.problem.unknowns[name], self[name]
        if unknown.balance and unknown.balance.is_total:
            free = self.per_area(Density(reference=free / self.reference_area))
        elif (place := unknown.compartment) is not None:
            # Not a plain 0: DOLFINx needs a block of the Jacobian for each function.
            free *= self.mixed_sizes[place] if place in self.mixed_sizes else self.constant(0.0)
        return free + self._bound.get(name, 0)

    @cached_property
    def _fluxes(self) -> dict[str, Expr]:
        """The terms' own fluxes. Raises InputError for one whose time scale is unknown."""
        fluxes = self._sum_by_field("fluxes")
        for name in fluxes:
            if not self.problem.unknowns[name].diffusivity:
                raise InputError(
                    f"{self.problem.case.origin}: the field {name} has a flux and no diffusivity. "
                    "Give a typical one, from which the solver takes its time scales."
                )
        return fluxes

    def flux(self, name: str) -> Expr:
        """Return a balanced field's flux relative to the lipids: −D ∇c, plus that of each term."""
        balance = self.problem.unknowns[name].balance
        flux = self._fluxes.get(name, ufl.zero(self.functions.spaces.dimension))
        if balance is not None and balance.is_fickian:
            flux += -self.constant(balance.diffusivity) * self.surface.grad(self[name])
        return flux
