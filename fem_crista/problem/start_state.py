"""How a problem takes over the state of an earlier run: its reference and its unknowns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_crista.case.acidity import felt_protons, has_lumen_protons, has_ph
from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.reference import Reference
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.problem.mesh_sizes import UNRESOLVED
from fem_crista.problem.parameter_changes import DensityTransfer, are_proportional
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import initial_reference


def starting_reference(problem: Problem) -> Reference:
    """Return the reference configuration of a run's first state, with this problem's proteins.

    That is the initial mesh, unless the run goes on from one whose shape had left that behind.
    """
    if problem.start is None or not problem.start.reference:
        return initial_reference(problem)
    stored = problem.start.reference
    reference = Reference.restored(problem, stored)
    first = Attached(stored["first_at_nodes"], stored["first_in_cells"])
    wanted = problem.distributions.attached
    has_same_lists = first.at_nodes.shape == wanted.at_nodes.shape
    is_proportional = has_same_lists and are_proportional(first, wanted)
    attached = DensityTransfer(problem, reference).attached(problem, is_proportional)
    return replace(reference, attached=attached)


def taken_over(problem: Problem) -> dict[str, Floats]:
    """Return the stored numbers that a problem's unknowns take from an earlier run, by name.

    An unknown with no time derivative, such as the flow, takes them only as a first guess, and
    only if it has none of its own. One that the earlier run lacked begins as usual.
    """
    values = problem.start.values if problem.start else {}
    stored = {}
    for name, unknown in problem.unknowns.items():
        if name not in values or (not unknown.evolves and np.any(unknown.initial)):
            continue
        if unknown.space != "global" or values[name].size == unknown.size:
            stored[name] = unknown.transform.from_portable(values[name], unknown.scale)
    return stored


def _coarse_mesh_warnings(problem: Problem) -> Iterator[str]:
    """Warn if the earlier run's mesh, which stays, is too coarse for a source or a layer."""
    surface, sizing = problem.surface, problem.sizing
    centres, edges = surface.points[surface.cells].mean(axis=1), surface.edge_lengths().mean(axis=1)
    for feature in sizing.features if problem.anchored else ():
        excess = edges / (feature.sizes(centres) * sizing.size / sizing.default)
        if excess.max() > UNRESOLVED:
            yield (
                f"The mesh is that of initial.result, and its edges are up to {excess.max():.2g} "
                "times too long for this case's sources or layers. Give the first run a lower "
                "mesh.size."
            )
            return


def _has_sealed_protons(problem: Problem) -> bool:
    """Whether the protons never meet the water that protons.ph describes."""
    keys = problem.case.protons
    assert keys is not None
    if has_lumen_protons(problem.case):
        return not problem.compartments.mouth_area
    return not (keys.release_rate or keys.open_ends)


def check_start(problem: Problem) -> None:
    """Raise InputError if a problem cannot take over its `start`, and add the start's warnings."""
    assert problem.start is not None
    start, key = problem.start, f"{problem.case.origin}: initial.result"
    resolved, now_resolved = start.state["resolved"].tolist(), problem.compartments.resolved
    if resolved and set(resolved) != set(now_resolved):
        raise InputError(
            f"{key}: that run resolved the {' and the '.join(resolved)}, and this case resolves "
            f"{'the ' + ' and the '.join(now_resolved) if now_resolved else 'no compartment'}. "
            "Give compartments.mixed, and what is held, as that run had them."
        )
    if start.reference and any(data.equation for term in problem.terms for data in term.data()):
        raise InputError(
            f"{key}: a term finds its data on the initial shape, which that run has left behind. "
            "Remove [initial]."
        )
    has_stored_ph = has_ph(problem.case) and felt_protons(problem.case) in start.values
    if has_stored_ph and "protons.ph" in start.changed_keys and _has_sealed_protons(problem):
        raise InputError(
            f"{key}: with no mouth, open end or release, protons.ph only sets the start, which the "
            "stored state replaces. Give it as it was."
        )
    problem.warnings.extend([*start.warnings, *_coarse_mesh_warnings(problem)])
    for field in problem.fields:
        initial = start.state.get(f"initial.{field.name}", field.initial)
        if not np.allclose(initial, field.initial, rtol=1e-12, atol=0):
            problem.warnings.append(
                f"The field {field.name} starts as initial.result left it, and not at the changed "
                "initial value that its term gives."
            )
