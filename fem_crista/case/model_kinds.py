"""Which of the three discrete models solves a case, and what callers may know of each.

Code outside `case/` and `models/` reads a property of the `ModelKind`, and does not ask which
model it has. A fourth model then needs one more entry here, and no change to its callers.
"""

from dataclasses import dataclass

from fem_crista.case.acidity import has_lumen_protons
from fem_crista.case.schema import Case
from fem_crista.case.species import mobile


@dataclass(frozen=True)
class ModelKind:
    """The properties of a discrete model that are known before it is built.

    Attributes:
        model_class: Where the model lives, as "module:class" within `fem_crista.models`.
        is_first_order: Whether the shape is linear in the couplings. Such a model has one steady
            state, takes only terms that can be linearised, and is valid for small displacements.
        is_solved_directly: Whether each step is one linear solve in one dimension. The results
            are then exact to round-off, and a whole run takes a fraction of a second.
        has_surface_modes: Whether its stability can be examined on triangles, where modes that
            break the rotational symmetry are found too.
        mesh_order: The order at which its results converge with the edge length, if the solution
            is smooth.
    """

    model_class: str
    is_first_order: bool
    is_solved_directly: bool = False
    has_surface_modes: bool = True
    mesh_order: int = 3


PAPER_TUBE = ModelKind(
    "paper_tube.model:LinearTube",
    is_first_order=True,
    is_solved_directly=True,
    has_surface_modes=False,
    mesh_order=5,
)
LINEAR_MEMBRANE = ModelKind("linear_membrane.model:LinearMembrane", is_first_order=True)
NONLINEAR_MEMBRANE = ModelKind("nonlinear.model:MembraneModel", is_first_order=False)


def has_compartments(case: Case) -> bool:
    """Whether a case has solutes, proteins with states, or protons in the lumen."""
    return bool(case.solutes or case.proteins or has_lumen_protons(case))


def is_anchored(case: Case) -> bool:
    """Whether a case's membrane is tied to its initial shape, and so keeps its initial mesh."""
    model, membrane = case.model, case.membrane
    keeps_curvature = membrane is not None and membrane.spontaneous_curvature == "initial"
    return model.mechanics == "rigid" or model.scaffold or keeps_curvature


def has_osmosis(case: Case) -> bool:
    """Whether water crosses the membrane of a case."""
    return case.compartments.water_permeability is not None


def is_paper_model(case: Case) -> bool:
    """Whether a case is the linear tube of Patil et al., which has keys and units of its own."""
    model = case.model
    return (
        model.mechanics == "linear"
        and case.geometry.kind == "tube"
        and model.domain == "axisymmetric"
        and not model.scaffold
        and not (has_compartments(case) or case.compartments.mixed)
    )


def model_kind(case: Case) -> ModelKind:
    """Return the kind of model that solves a case. The nonlinear one serves rigid shapes too."""
    if is_paper_model(case):
        return PAPER_TUBE
    return LINEAR_MEMBRANE if case.model.mechanics == "linear" else NONLINEAR_MEMBRANE


def has_modes(case: Case) -> bool:
    """Whether a case has anything for a stability analysis to examine."""
    reacts = case.energetics is not None or has_compartments(case)
    return case.model.mechanics != "rigid" or reacts or bool(mobile(case))
