"""The numerical parameters that no case key sets, so that an error estimate can vary them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Numerics:
    """Changes to the solver's own settings. An ordinary run has the defaults.

    Args:
        contact_stiffness: Multiplies the stiffness of the contact penalty.
        update_interval: Multiplies how far the shape may change between two updates of the
            reference configuration, and in a step towards a steady state.
        remeshing_interval: Multiplies how much distortion the cells gain between two remeshings.
        tolerance: Multiplies the tolerances of Newton's method and of the steady state.
        mesh_refinement: How many times mesh.size is below that of the run whose error is sought.
            The mesh is graded at the same places as that run's, and updated as often.
        knows_all_lengths: False only for a run that resumes from an earlier release, whose mesh
            ignored the bending length, the contact gap and some decay lengths.
    """

    contact_stiffness: float = 1.0
    update_interval: float = 1.0
    remeshing_interval: float = 1.0
    tolerance: float = 1.0
    mesh_refinement: float = 1.0
    knows_all_lengths: bool = True


USUAL_NUMERICS = Numerics()
