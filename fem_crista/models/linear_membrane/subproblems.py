"""The two problems that a linear one is made of: the membrane alone, and the fields alone."""

from dataclasses import replace

from fem_crista.case.tables.model import Model
from fem_crista.case.tables.time import Time
from fem_crista.configuration.reference import Reference
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem


def membrane_alone(problem: Problem) -> Problem:
    """Return the steady, nonlinear problem of the same membrane and mesh, with no protons."""
    absent = dict.fromkeys(("protons", "coupling", "energetics", "drive"))
    model = problem.case.model.model_copy(update={"mechanics": "nonlinear"})
    changes = {"model": model, "time": Time.model_construct(steady=True)}
    case = problem.case.model_copy(update=absent | changes)
    distributions = replace(problem.distributions, bands=())
    return replace(problem, case=case, distributions=distributions, warnings=[])


def fields_alone(problem: Problem, reference: Reference, surface: Surface) -> Problem:
    """Return the problem of the fields alone on a rigid `surface`: `reference`, displaced."""
    case, attached = problem.case, reference.attached
    assert case.membrane is not None
    if not problem.starts_at_rest:
        attached = attached.stretched(reference.surface, surface)
    rigid = {
        "model": Model.model_construct(mechanics="rigid", domain=case.model.domain),
        "membrane": case.membrane.model_copy(update={"gaussian_modulus": None}),
        "coupling": None,
    }
    return replace(
        problem,
        case=case.model_copy(update=rigid),
        surface=surface,
        director=reference.director,
        held=reference.held,
        distributions=replace(problem.distributions, attached=attached),
        warnings=[],
    )
