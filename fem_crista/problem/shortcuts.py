"""When block preconditioning and inexact Newton solves are safe for a problem, and pay.

Under a scaffold, viscosity resists a slow change of shape far less than the scaffold does. The
fields, the flow and the shape can then be corrected in turn, by block Gauss–Seidel iteration, each
with its own small LU factors. Every term must opt in, by `Guarantees.weak_coupling`.
"""

from fem_crista.case.material import material
from fem_crista.problem.problem import Problem

# On fewer triangles than this, a step is cheap anyway.
LEAST_TRIANGLES = 1000
# With fewer values than this in the tetrahedra, LU factors are quicker than multigrid.
LEAST_FOR_MULTIGRID = 20_000
# The viscous resistance to a change of shape over the scaffold's, up to which the blocks converge
# fast enough to pay.
_MOST_FRICTION = 0.11
# The last of Newton's corrections may be this share of the step's change, which is a third of the
# error of the default mesh. What it leaves is several times smaller again.
_INEXACT_SHARE = 3e-4


def _may_take_shortcuts(problem: Problem) -> bool:
    """Whether a problem has many triangles, and all of its terms allow these shortcuts."""
    surface = problem.surface
    is_large = not surface.is_meridian and len(surface.cells) >= LEAST_TRIANGLES
    return is_large and problem.guarantees.weak_coupling


def allows_blocks(problem: Problem, rate: float, drag: float = 0.0) -> bool:
    """Whether block Gauss–Seidel iteration converges quickly for one time step.

    `rate` is the step's first BDF coefficient, and `drag` the artificial drag, both in the
    problem's scales.
    """
    unknowns = list(problem.unknowns.values())
    if not (_may_take_shortcuts(problem) and all(unknown.solver.block for unknown in unknowns)):
        return False
    if not problem.moves:
        # One block, for the sake of its quicker solves. A logarithm's rows need pivoting.
        return len(unknowns) == 1 and not unknowns[0].solver.is_exponent
    length = problem.case.model.anchoring_length
    if not length:
        return False
    # The shape's equation is decoupled where the scaffold and the drag outweigh the viscosity.
    stiffness = (problem.scales.length / length) ** 4 + rate * drag
    membrane = material(problem.case)
    friction = rate * max(1, membrane.shear_viscosity / membrane.bulk_viscosity)
    return friction < _MOST_FRICTION * stiffness


def expects_blocks(problem: Problem) -> bool:
    """Whether a run is likely to use blocks throughout. Adaptive steps begin too short for them."""
    return not problem.case.time.tolerance and allows_blocks(problem, rate=0.0)


def inexact_share(problem: Problem) -> float:
    """Return the share of a step's change to which Newton's method need solve it.

    It is 0, for a solve to near round-off, if anything that is conserved would otherwise drift.
    """
    share = min(_INEXACT_SHARE, problem.case.time.tolerance or 1.0)
    if allows_multigrid(problem):
        return share  # each pool's balance is restored, however nonlinear that is
    if not _may_take_shortcuts(problem):
        return 0.0
    for unknown in problem.unknowns.values():
        block = unknown.solver.block
        is_corrected = unknown.space == "nodes" or (unknown.space == "global" and block == "flow")
        if unknown.solver.is_exponent or not block or not is_corrected:
            return 0.0
    return share


def allows_multigrid(problem: Problem) -> bool:
    """Whether a run in time has so many values in tetrahedra that algebraic multigrid pays.

    The last steps towards a steady state are nearly singular in what is conserved. A rough solve
    could lose those amounts unseen, so a steady run always has LU factors.
    """
    if problem.case.time.steady or problem.surface.is_meridian:
        return False
    in_volumes = [field for field in problem.compartment_fields if field.is_in_volume]
    values = sum(len(problem.volume_meshes[field.space].points) for field in in_volumes)
    return values >= LEAST_FOR_MULTIGRID
