"""What a term tells the solver about itself: the shortcuts that it allows, and hints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self


@dataclass(frozen=True, kw_only=True)
class Guarantees:
    """The shortcuts that are safe for a term. The solver takes one only if every term allows it.

    All are off by default, so a new term is solved in the slowest and safest way, or is refused.

    Attributes:
        in_paper_model: The linear tube of Patil et al., which has equations of its own, includes
            this term's physics. Otherwise that model refuses the term.
        linearisable: The fields can be solved on the shape at rest, and act on the mechanics only
            through the term's `linear_inputs`. Otherwise the linear model refuses the term.
        unique_steady_state: On a given shape the term's fields have one steady state. The steady
            solver may then begin with long steps, and need not test a rigid state's stability.
        repeatable_steady_state: The steady state that is reached does not depend on how finely
            the path to it is followed. Otherwise the path is followed again, in finer steps.
        linear_transport: The term adds nothing to a balance but reactions and linear transport.
            If the reactions are linear too, the fields are then solved for directly.
        slow_reactions: Its linear reactions are no faster than diffusion and bending, so the
            first time step need not be sized by them.
        gentle_onset: It does not bend a flat membrane suddenly. Otherwise a first step that fails
            is tried again with an artificial drag, which is then lowered to zero.
        weak_coupling: The fields, the flow and the shape can be corrected in turn, and each step
            solved loosely. This allows block preconditioning and inexact Newton solves.
        plain_energy: Its energy depends neither on the position nor on any `Field`, apart from
            those for which the term itself provides the forces.
    """

    in_paper_model: bool = False
    linearisable: bool = False
    unique_steady_state: bool = False
    repeatable_steady_state: bool = False
    linear_transport: bool = False
    slow_reactions: bool = False
    gentle_onset: bool = False
    weak_coupling: bool = False
    plain_energy: bool = False

    @classmethod
    def common_to(cls, guarantees: Sequence[Self]) -> Self:
        """Return the guarantees that every one of several terms gives."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: all(getattr(each, name) for each in guarantees) for name in names})


# Every guarantee, for the terms that the paper's model has.
PAPER_PHYSICS = Guarantees(**{field.name: True for field in fields(Guarantees)})
# Every shortcut, for a term that the paper's model lacks.
ALL_SHORTCUTS = replace(PAPER_PHYSICS, in_paper_model=False)
# For fields that act on no mechanics, and come to one steady state, but lie on meshes of their own.
FIELDS_ALONE = replace(ALL_SHORTCUTS, slow_reactions=False, weak_coupling=False)


@dataclass(frozen=True, kw_only=True)
class SolverHints:
    """What a term knows that makes the solver more careful, or its messages more useful.

    Attributes:
        bends_where_attached: Something that moves with the mesh bends the membrane. It would
            slide along a tilted director, so the reference is updated at a smaller tilt.
        has_singular_poles: The curvature is singular at the held poles, as under a point force.
        least_radius: A radius of curvature in nm that is still no pinch-off.
        travel: How far the shape must move to come to rest, in its own radii of curvature.
        fastest_growth: A bound on the growth rate of the term's modes, per s.
        slowing: A factor by which the term may lower the fields' slowest rate, through the shape.
        starts_from_steady_state: A run in time starts from the steady state with no drive.
        steady_remedy: What a user can do if no steady state is found.
    """

    bends_where_attached: bool = False
    has_singular_poles: bool = False
    least_radius: float = math.inf
    travel: float = 0.0
    fastest_growth: float = 0.0
    slowing: float = 1.0
    starts_from_steady_state: bool = False
    steady_remedy: str = ""

    @classmethod
    def combined(cls, hints: Sequence[Self]) -> Self:
        """Return the hints that serve all of several terms. The remedy is the last one given."""
        remedies = [each.steady_remedy for each in hints if each.steady_remedy]
        return cls(
            bends_where_attached=any(each.bends_where_attached for each in hints),
            has_singular_poles=any(each.has_singular_poles for each in hints),
            least_radius=min((each.least_radius for each in hints), default=math.inf),
            travel=sum(each.travel for each in hints),
            fastest_growth=max((each.fastest_growth for each in hints), default=0.0),
            slowing=math.prod(each.slowing for each in hints),
            starts_from_steady_state=any(each.starts_from_steady_state for each in hints),
            steady_remedy=remedies[-1] if remedies else "",
        )
