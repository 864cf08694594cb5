"""Checkpoints of format 1 whose run had other equations than the same case has in this release."""

import numpy as np

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import InputError
from fem_crista.frames import State

# In a migrated state, and in all later checkpoints of its run.
BEGAN_AT_FIXED_DENSITY = "began_at_fixed_density"
FIXED_DENSITY_WARNING = (
    "This run began in a release that took the forces of a term's field at a fixed density, and "
    "not at a fixed amount. Its steps before the resume are wrong: start again with force=True."
)
# The point of linearisation, which a run can do without.
_LINEARISATION = "now", "before", "earlier", "drive", "rates"


def with_chemical_potentials(discretisation: Discretisation, state: State) -> State:
    """Return the state with the fields' chemical potentials among its unknowns, if it lacks them.

    `discretisation` must be on the stored reference configuration.
    """
    functions = discretisation.functions
    is_new = functions.layout.unpack()
    fields = [field.name for field in discretisation.problem.fields_in_energy]
    for name, unknown in discretisation.problem.unknowns.items():
        if unknown.role.dual_to in fields:
            is_new[name][:] = 1
    old_columns = np.flatnonzero(is_new.flat == 0)
    if not is_new.flat.any() or len(old_columns) != state["past"].shape[1]:
        return state
    past = np.zeros((len(state["past"]), len(is_new.flat)))
    past[:, old_columns] = state["past"]
    for flat in past:
        discretisation.make_consistent(
            functions.layout.unpack(flat), float(state.get("drive", 1.0))
        )
    kept = {key: value for key, value in state.items() if key not in _LINEARISATION}
    return kept | {"past": past, BEGAN_AT_FIXED_DENSITY: np.array(True)}


def _cancels_the_pressure(discretisation: Discretisation, state: State) -> bool:
    """Whether the stored scaffold holds against the case's pressure, which should be a load."""
    model = discretisation.problem.case.model
    if not (model.scaffold and model.pressure):
        return False
    scale = discretisation.functions.given.data["scaffold_load"][0].scale
    difference = scale * (state["scaffold_load"] - discretisation.get_data("scaffold_load"))
    return bool(np.median(np.abs(difference)) > abs(model.pressure) / 2)


def check_resumable(discretisation: Discretisation, reference: Reference, state: State) -> None:
    """Raise InputError for a stored run that was wrong from its first step."""
    problem, fault = discretisation.problem, None
    wanted = problem.distributions.attached.totals(problem.surface).sum(axis=0)
    if not np.allclose(reference.attached.totals(reference.surface).sum(axis=0), wanted, 1e-6, 0):
        fault = "protons: the stored run gives each protein of a list the whole list's rate"
    elif state["past"].shape[1] != len(discretisation.functions.unknowns.fixed.flat):
        fault = (
            "geometry.pieces: in the stored run the pieces share one area or volume, or one "
            "potential"
        )
    elif _cancels_the_pressure(discretisation, state):
        fault = "model.pressure: in the stored run the scaffold cancels it"
    if fault:
        raise InputError(
            f"{problem.case.origin}: {fault}, so its numbers are wrong. Start again with "
            "--force in place of --resume, or choose another folder with -o."
        )
