"""The residual, and the integrals to report. The same forms serve curves and surfaces."""

from collections.abc import Iterator
from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.classes import Division, Product, Sum, Variable
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fem_crista.models.nonlinear.state import FormState
from fem_crista.terms.built_in import FLOW, BuiltIn, Unknown


def _balance(state: FormState, field: Unknown) -> Iterator[ufl.Form]:
    """d/dt ∫ c φ + ∫ [ −(j + c (a − ẋ))·∇φ − R φ ], where a is the flow or nothing.

    With φ = 1 only R is left, so on any moving mesh the total changes by the reactions alone.
    """
    name, surface, test = field.name, state.surface, state.test(field.name)
    time_scaling, baseline = state.functions.time_scaling[name], state.constant(field.baseline)

    def amount(at: FormState) -> Expr:
        return baseline + (at.amount(name) if field.evolves else 0)

    for weight, then in state.history:
        yield then.surface.integral(time_scaling * weight * amount(then) * test)
    if field.space == "global":
        yield surface.integral(-state.reactions[name] * test)
        return
    if state.functions.problem.moves:
        # What is bound stays behind. Its sites keep their density, so a flow that carried it would
        # squeeze it out of them.
        mobile = baseline + (state[name] if field.evolves else 0)
        carried = state.constant(field.advected) * mobile * state[FLOW]
        flux = carried - time_scaling * amount(state) * state.mesh_velocity
        yield surface.integral(-ufl.dot(flux, surface.grad(test)))
    if field.evolves:
        spreading = ufl.dot(state.flux(name), surface.grad(test))
        yield surface.integral(-spreading - state.reactions[name] * test)


def residuals(state: FormState) -> list[ufl.Form]:
    """One for each function of unknowns."""
    functions, problem, forms = state.functions, state.functions.problem, []
    for space, function in functions.now.items():
        own = [u for u in problem.unknowns.values() if u.space == space]
        if any(mask := [u.variational for u in own for _ in range(u.size)]):
            tests = zip(ufl.TestFunction(function.function_space), mask, strict=True)
            direction = ufl.as_vector([test * is_varied for test, is_varied in tests])
            energy = state.constant(1 / problem.scales.energy) * state.potential
            forms.append(ufl.derivative(energy, function, direction))
        forms += [form for u in own if u.conserved for form in _balance(state, u)]
    forms += [form for term in problem.built_ins for form in term.equations(state)]
    return [
        sum(form for form in forms if form.arguments()[0].ufl_function_space() == f.function_space)
        for f in functions.now.values()
    ]


def _gross(rate: Expr) -> Expr:
    """With every gain and every loss counted as positive."""
    if isinstance(rate, Sum | Product):
        return type(rate)(*map(_gross, rate.ufl_operands))
    if isinstance(rate, Division):
        return _gross(rate.ufl_operands[0]) / abs(rate.ufl_operands[1])
    return abs(rate)


def is_linear(state: FormState) -> bool:
    """Whether all reactions are linear in the balanced unknowns, by their formulas."""
    mesh = state.functions.mesh.ufl_domain()
    symbols = {unknown.name: ufl.Constant(mesh) for unknown in state.functions.problem.balanced}
    rates = replace(state, placeholders=symbols).reactions.values()
    degrees: dict[Expr, int] = dict.fromkeys(symbols.values(), 1)
    for node in (node for rate in rates for node in unique_post_traversal(rate)):
        inner = [degrees[operand] for operand in node.ufl_operands]
        if isinstance(node, Product):
            degrees[node] = sum(inner)
        elif isinstance(node, Division):
            degrees[node] = inner[0] + 2 * inner[1]
        elif isinstance(node, Sum | Variable):
            degrees[node] = max(inner)
        else:
            degrees.setdefault(node, 2 * any(inner))
    return all(degrees[rate] <= 1 for rate in rates)


def totals(state: FormState) -> dict[str, Expr]:
    """Densities on the displaced surface."""
    problem = state.functions.problem
    found = {"area": 1.0, "volume": state.volume}
    found |= {f"{field.name} total": state[field.name] for field in problem.fields}
    for name, rate in state.reactions.items():
        gross = sum((term.turnover(state).get(name, 0) for term in problem.built_ins), _gross(rate))
        found |= {f"{name} amount": state.amount(name), f"{name} net": rate, f"{name} gross": gross}
    if state.energies:
        energies = [(term, state.per_area(energy)) for term, energy in state.energies]
        found |= {f"{t._table()} energy": e for t, e in energies if not isinstance(t, BuiltIn)}
        found["energy"] = sum(energy for _, energy in energies)
    found |= {name: d for term in problem.built_ins for name, d in term.totals(state).items()}
    if problem.case.model.mechanics != "linear":
        return found
    # There the fields are measured on the shape at rest, and the energies not at all.
    multipliers = [name for name in found if "multiplier" in name or name == "tension"]
    return {k: d if k in ("area", "volume", *multipliers) else 0.0 for k, d in found.items()}


def totals_at_ends(state: FormState) -> dict[str, Expr]:
    """What some of the `totals` have besides, per length."""
    if state.functions.problem.case.model.mechanics == "linear":
        return {}
    parts = [energy.boundary for _, energy in state.energies if energy.boundary is not None]
    return {"energy": sum(parts)} if parts else {}


def support_forces(state: FormState, shift: fem.Function) -> ufl.Form:
    """The virtual work of moving the membrane itself. It vanishes but where it is held.

    `shift` is a vector field that stays zero, about which to vary.
    """
    w = ufl.TestFunction(shift.function_space)
    elastic = ufl.derivative(replace(state, shift=shift).potential, shift, w)
    return elastic + state.surface.integral(state.virtual_power(w))
