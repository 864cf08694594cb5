"""The weak form of all equations, and the integrals to report. They serve curves and surfaces."""

from collections.abc import Iterator
from dataclasses import replace

import ufl
from dolfinx import fem

from fem_crista.case.model_kinds import model_kind
from fem_crista.discretisation.state import UflState
from fem_crista.symbolic import NONLINEAR, Expr, gross_rate, polynomial_degree
from fem_crista.terms.formulas.probe import CURVATURE
from fem_crista.terms.unknowns import FLOW, Unknown


def balance(state: UflState, field: Unknown) -> Iterator[ufl.Form]:
    """Yield the conservation law of a density c on the moving mesh, in conservative ALE form:

        d/dt ∫ c φ − ∫ (j + c (a − ẋ))·∇φ − ∫ R φ = 0

    Here j is the flux, R the reactions, ẋ the mesh's velocity, and a the flow if the field is
    advected and else zero. With φ = 1 only R is left, so the total changes by the reactions alone.
    """
    assert field.balance is not None
    name, surface, test = field.name, state.surface, state.test(field.name)
    time_scaling, baseline = state.time_scaling(name), state.constant(field.baseline)

    def amount(at: UflState) -> Expr:
        """Return the conserved amount per area, in the present state or in an earlier one."""
        return baseline + (at.amount(name) if field.evolves else 0)

    for weight, then in state.history:
        yield then.surface.integral(time_scaling * weight * amount(then) * test)
    if field.space == "global" or field.is_in_volume:  # neither flows along the membrane
        yield surface.integral(-state.reactions[name] * test)
        return
    if state.problem.moves:
        # What is bound stays behind. Its sites keep their density, so a flow that carried it would
        # squeeze it out of them.
        mobile = baseline + (state[name] if field.evolves else 0)
        advected = state.constant(field.balance.is_advected) * mobile * state[FLOW]
        through_mesh = advected - time_scaling * amount(state) * state.mesh_velocity
        yield surface.integral(-ufl.dot(through_mesh, surface.grad(test)))
    if field.evolves:
        spreading = ufl.dot(state.flux(name), surface.grad(test))
        yield surface.integral(-spreading - state.reactions[name] * test)


def stationary_lagrangian(state: UflState, space: str) -> Iterator[ufl.Form]:
    """Yield the derivative of the Lagrangian in each unknown of a space that `is_varied`.

    For the shape this is the elastic force, and for a multiplier its constraint.
    """
    problem, function = state.problem, state.functions.unknowns.now[space]
    in_space = [unknown for unknown in problem.unknowns.values() if unknown.space == space]
    is_varied = [unknown.role.is_varied for unknown in in_space for _ in range(unknown.size)]
    if any(is_varied):
        tests = zip(ufl.TestFunction(function.function_space), is_varied, strict=True)
        direction = ufl.as_vector([test * varied for test, varied in tests])
        scaled = state.constant(1 / problem.scales.energy) * state.lagrangian
        yield ufl.derivative(scaled, function, direction)


def integrands(state: UflState) -> dict[str, Expr]:
    """Return the density of each global unknown that is an integral over each piece."""
    return {
        name: density for term in state.terms for name, density in term.integrands(state).items()
    }


def _integral_equations(state: UflState) -> Iterator[ufl.Form]:
    """Yield ∫ density − I = 0 on each piece, for each global unknown I that is an integral."""
    densities = integrands(state)
    if not densities:
        return
    piece_area = ufl.dot(state.functions.given.piece_areas(), state.in_piece)
    for name, density in densities.items():
        yield state.surface.integral(density * state.test(name))
        yield state.reference.integral(-state[name] / piece_area * state.test(name))


def residuals(state: UflState) -> list[ufl.Form]:
    """Return the weak form of the membrane's equations, as one form for each of its functions.

    Those are the functions of its own unknowns, and then that of its copies of fields in a volume.
    """
    functions, unknowns = state.functions.unknowns.now, state.problem.unknowns
    forms: list[ufl.Form] = []
    for space in functions:
        forms += stationary_lagrangian(state, space)
        for unknown in unknowns.values():
            if unknown.space == space and unknown.balance:
                forms += balance(state, unknown)
    forms += [form for term in state.terms for form in term.equations(state)]
    forms += _integral_equations(state)
    forms = [form for form in forms if form.arguments()]  # a reaction of zero has none
    spaces = [function.function_space for function in functions.values()]
    by_space = [
        sum(form for form in forms if form.arguments()[0].ufl_function_space() == space)
        for space in spaces
    ]
    if traces := state.functions.traces:
        by_space.append(sum(f for name in traces.names for f in balance(state, unknowns[name])))
    return by_space


def has_linear_reactions(state: UflState) -> bool:
    """Whether all reactions are linear in the balanced unknowns, and ignore a moving curvature."""
    if state.problem.compartment_fields:
        return False
    mesh = state.functions.spaces.mesh.ufl_domain()
    placeholders = {unknown.name: ufl.Constant(mesh) for unknown in state.problem.balanced}
    degrees = dict.fromkeys(placeholders.values(), 1)
    # The fields bend the membrane, so a rate that follows the curvature feeds back on them.
    placeholders[CURVATURE] = ufl.Constant(mesh)
    degrees[placeholders[CURVATURE]] = NONLINEAR
    rates = replace(state, placeholders=placeholders).reactions.values()
    return all(polynomial_degree(rate, degrees) <= 1 for rate in rates)


def output_formulas(state: UflState) -> dict[str, Expr]:
    """Return the formula of each `Output` of the terms, by its name."""
    return {name: f for term in state.terms for name, f in term.output_formulas(state).items()}


def totals(state: UflState) -> dict[str, Expr]:
    """Return the densities, per displaced area, whose integrals each `Solution` has by name."""
    problem = state.problem
    geometric = {"area": 1.0, "volume": state.volume}
    found = {f"{field.name} total": state[field.name] for field in problem.fields}
    for name, rate in state.reactions.items():
        found[f"{name} amount"] = state.amount(name)
        found[f"{name} net"] = rate
        found[f"{name} gross"] = gross_rate(rate) + state.turnover.get(name, 0)
    for place, size in state.mixed_sizes.items():
        found |= {name: size * each for name, each in problem.totals_in(place, state).items()}
    if state.energies:
        energies = {label: state.per_area(energy) for label, energy in state.energies.items()}
        tables = [term._table() for term in problem.case.terms]
        found |= {f"{label} energy": energies[label] for label in energies if label in tables}
        found["energy"] = sum(energies.values())
    found |= {f"{name} integrand": density for name, density in integrands(state).items()}
    found |= {f"{name} output": formula for name, formula in output_formulas(state).items()}
    of_multipliers: dict[str, Expr] = {}
    for term in state.terms:
        own = term.totals(state)
        found |= own
        if any(unknown.role.is_multiplier for unknown in term.unknowns()):
            of_multipliers |= own
    if model_kind(problem.case).is_first_order:
        # The fields are then measured on the shape at rest, and the energies not at all.
        found = dict.fromkeys(found, 0.0) | of_multipliers
    return geometric | found


def totals_at_ends(state: UflState) -> dict[str, Expr]:
    """Return the densities per length of the ends that add to some of the `totals`."""
    if model_kind(state.problem.case).is_first_order:
        return {}
    parts = [each.boundary for each in state.energies.values() if each.boundary is not None]
    return {"energy": sum(parts)} if parts else {}


def support_forces(state: UflState, shift: fem.Function) -> ufl.Form:
    """Return the virtual work of moving the membrane itself, which vanishes but where it is held.

    Summed over the nodes of a support, it is the reaction force there. `shift` is a vector field
    that stays zero, to differentiate by.
    """
    w = ufl.TestFunction(shift.function_space)
    elastic = ufl.derivative(replace(state, shift=shift).lagrangian, shift, w)
    return elastic + state.surface.integral(state.virtual_power(w))
