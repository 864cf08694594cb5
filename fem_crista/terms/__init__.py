"""The physics, one file a piece: its keys, rules, unknowns, UFL and outputs. No FEniCS import."""

from pkgutil import resolve_name

from fem_crista.terms.term import Term

# A checkpoint holds the unknowns in this order, so a new term goes last.
_BUILT_IN = (
    "membrane:Membrane",
    "constraints:FixedArea",
    "constraints:Inextensibility",
    "constraints:FixedVolume",
    "constraints:Pressure",
    "scaffold:Scaffold",
    "rigid_motions:RigidMotions",
    "coupling:Coupling",
    "protons:Protons",
    "placement:Bands",
    "acidity:Acidity",
    "energetics:Energetics",
    "membrane:RigidMembrane",
    "species.gaussian:GaussianRigidity",
    "species.term:Species",
    "contact:Contact",
    "pull:Pull",
    "chemical_potentials:ChemicalPotentials",
)
TERMS: tuple[type[Term], ...] = tuple(resolve_name(f"{__name__}.{name}") for name in _BUILT_IN)
