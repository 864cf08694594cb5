"""The boundary layers of a bending membrane, and the grading of a mesh towards them.

To first order a displacement u obeys κ Δ²u − σ Δu + k u = load, where k is the stiffness of a
scaffold. A moment or a point force therefore decays over the *bending length*: √(κ/σ), or
(κ/k)^¼ if that is shorter. Such layers lie at held ends, at point forces and at the joins of a
shape's pieces. Elsewhere the displacement is as smooth as its load.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_crista.case.material import material, per_area
from fem_crista.case.schema import Case
from fem_crista.configuration.wall import Facets
from fem_crista.frames import Floats
from fem_crista.mesh.meridian import Meridian, spacing
from fem_crista.mesh.sizing_function import Feature, Sizing
from fem_crista.mesh.surface import Surface, sample
from fem_crista.problem.mesh_sizes import (
    POLE_REFINEMENT,
    SHARES,
    UNRESOLVED,
    Length,
    most_cells,
)
from fem_crista.problem.term_values import TermValues

# A surface whose mean curvature is below this share of one over its width counts as flat.
_FLAT = 1e-3
# The sine of the lean at which a mirror end makes a kink with its image.
_KINK = 0.03
_SAMPLES = 7  # points at which a user's energy is evaluated
_DIFFERENCE = 1e-3  # the relative step of a finite difference
# Layers that would need too many cells get edges longer by this factor, again and again.
_COARSENING = 1.2
_THINNEST = 1e-6  # of the shape's length: the shortest edge, beyond which round-off takes over
_MOST_CORNERS = 30  # of a wall; the sharpest come first


@dataclass(frozen=True)
class Layer:
    """A place where the shape varies over a short length, and the edges that it needs."""

    length: Length
    where: str
    feature: Feature

    def edge(self, sizing: Sizing) -> float:
        """Return the edge length that a sizing has at this layer."""
        return float(sizing(np.array([[self.feature.r, self.feature.z]]), 0.0)[0])


def _laplace_tension(case: Case, surface: Surface) -> float:
    """Return the tension p / C by which a membrane of fixed area bears its pressure, in pN/nm.

    This is the Young–Laplace law. C is the mean of the shape's total curvature, or that of the
    sphere into which the shape may inflate, whichever is less.
    """
    if not case.model.pressure:
        return 0.0
    at = sample(surface)
    area = float(at.areas.sum())
    curvature = abs(float((at.total_curvature * at.areas).sum())) / area
    if curvature * math.sqrt(area) < _FLAT:
        return 0.0
    return abs(case.model.pressure) / min(curvature, 4 * math.sqrt(math.pi / area))


def _added_by_terms(case: Case, surface: Surface) -> Iterator[tuple[Floats, float]]:
    """Yield what a user's terms add at the start, at each of several points of the surface.

    Each item is the pair of the addition to (κ, σ, C0), and the stiffness in pN/nm³ with which the
    terms' energy holds the membrane in place. Derivatives are taken by finite differences.
    """
    terms, step = TermValues(case, surface), _DIFFERENCE * surface.span
    for point in surface.points[np.linspace(0, len(surface.points) - 1, _SAMPLES).astype(int)]:
        here = terms.moduli(point, terms.initial)
        stiffness = 0.0
        for shift in step * np.eye(len(point)):
            energies = [terms.moduli(point + i * shift, terms.initial)[1] for i in range(-2, 3)]
            # A jump of the energy is no stiffness, and shows in only one of these differences.
            stiffness += np.abs(np.diff(energies, 2))[[0, 2]].min()
        added = here.copy()
        # Stretching dilutes a field c, so its energy w acts as the tension w − c ∂w/∂c.
        for name in terms.scales:
            denser = terms.initial | {name: (1 + _DIFFERENCE) * terms.initial[name]}
            added[1] -= (terms.moduli(point, denser)[1] - here[1]) / _DIFFERENCE
        yield np.nan_to_num(added), float(np.nan_to_num(stiffness)) / step**2


def _moduli(case: Case, surface: Surface) -> Iterator[tuple[Floats, float]]:
    """Yield each (κ, σ, C0) that a wide part of the membrane is known to have, and its stiffness.

    The stiffness, in pN/nm³, is that with which a user's energy holds the part in place. What
    protons from sources add is not known beforehand, and is left out.
    """
    given, model = material(case), case.model
    tension = given.tension
    if model.area != "free":
        # The multiplier takes the place of σ0, unless a scaffold bears the difference.
        force = abs(getattr(case.pull, "force", None) or 0.0)
        tether = (force / 2 / math.pi) ** 2 / (2 * given.bending_modulus)
        tension = max(tension * model.scaffold, _laplace_tension(case, surface), tether)
    rest = np.array([given.bending_modulus, tension, given.spontaneous_curvature or 0.0])
    yield rest, 0.0
    for species in case.species:
        if species.width is None:
            added = [species.bending * given.bending_modulus, 0.0, species.curvature or 0.0]
            yield rest + (species.fraction or 0.0) * np.array(added), 0.0
    field = case.protons.prescribed if case.protons else None
    if field and field.shape != "gaussian" and given.reference and model.mechanics == "nonlinear":
        changes = np.array([given.bending_change, given.tension_change, given.curvature_change])
        for sign in (1, -1) if field.shape == "step" else (1,):
            yield rest + sign * per_area(case, field.amplitude) / given.reference * changes, 0.0
    if case.terms:
        yield from ((rest + added, k) for added, k in _added_by_terms(case, surface))


def bending_length(case: Case, surface: Surface) -> Length:
    """Return the shortest length over which a moment decays. It is infinite on a slack membrane.

    A spontaneous curvature adds the tension κ C0²/2, so a length of about 1/C0 is among these.
    """
    lengths = [Length(case.model.anchoring_length or math.inf, "the anchoring length")]
    for (kappa, sigma, curvature), stiffness in _moduli(case, surface):
        if kappa <= 0:
            continue
        spontaneous = kappa * curvature**2 / 2
        if tension := abs(sigma + spontaneous):
            name = "the length √2/C0" if spontaneous > abs(sigma) else "the length √(κ/σ)"
            lengths.append(Length(math.sqrt(kappa / tension), name))
        if stiffness:
            lengths.append(Length((kappa / stiffness) ** 0.25, "the length that a term sets"))
    return min(lengths, key=lambda length: length.value)


def bending_layers(case: Case, domain: str, meridian: Meridian, length: Length) -> Iterator[Layer]:
    """Yield the layers at the ends, the held poles and the joins of a shape of revolution.

    `length` is the bending length, which is the thickness of each layer.
    """
    share, count = SHARES[domain].of_width, len(meridian.pieces)
    size, parameters = share * length.value, np.arange(count + 1.0)
    points, tangents = meridian.at(parameters), meridian.tangent(parameters)
    holds_tip = getattr(case.geometry.built_in, "holds_tip", False) and not case.model.scaffold
    for name, index in zip(meridian.ends, (0, count), strict=True):
        (r, z), tangent = points[index].tolist(), tangents[index]
        if r > 0:
            is_mirror = getattr(case.ends, name) == "mirror"
            if not is_mirror or abs(tangent[0]) > _KINK * np.linalg.norm(tangent):
                feature = Feature(size, length.value, z, r, carried=is_mirror)
                yield Layer(length, f"at the {name}", feature)
        elif case.pull is not None or holds_tip:
            # A tether's radius is √(κ/2σ).
            finest = SHARES[domain].of_shape * length.value / math.sqrt(2) / POLE_REFINEMENT
            yield Layer(length, "at the pole", Feature(finest, 0, z, 0.0, pulled=True))
    for r, z in points[1:-1].tolist():
        feature = Feature(size, length.value, z, r, carried=True)
        yield Layer(length, "where the shape's pieces join", feature)


def _corner_radii(points: Floats) -> Floats:
    """Return the radius of curvature at each point (r, z) of a polyline, or 0 at a sharp corner."""
    # An end on the axis goes on in its mirror image, and any other end turns back.
    before = points[1] * [1 if points[0, 0] else -1, 1]
    after = points[-2] * [1 if points[-1, 0] else -1, 1]
    chords = np.diff(np.vstack([before, points, after]), axis=0) @ [1, 1j]  # as complex numbers
    turns = np.abs(np.angle(chords[1:] / chords[:-1]))
    radii = np.minimum(np.abs(chords[1:]), np.abs(chords[:-1])) / np.maximum(turns, 1e-12)
    return np.where(turns > np.pi / 4, 0.0, radii)


def wall_layers(gap: float, domain: str, wall: Facets, curve: Surface) -> Iterator[Layer]:
    """Yield a layer round each tip and corner of a wall that is given as a profile.

    A membrane that wraps such a corner has the gap plus the corner's own radius as its radius of
    curvature. Cells that are much longer would let the corner slip between their samples.
    Corners beyond an open end of the membrane, whose meridian is `curve`, are out of its reach.
    """
    points = wall.points[np.append(True, np.diff(wall.points, axis=0).any(axis=1))]
    radii = gap + _corner_radii(points)
    for _ in range(_MOST_CORNERS):
        index = radii.argmin()
        radius = float(radii[index])
        if radius == math.inf:
            return
        r, z = points[index].tolist()
        feature = Feature(SHARES[domain].of_width * radius, 2 * radius, z, r)
        nearest = np.linalg.norm(curve.points - points[index], axis=1).argmin()
        if not any(nearest in nodes for nodes in curve.ends.values()):
            yield Layer(Length(radius, "contact.gap"), "round a corner of the wall", feature)
        radii[np.linalg.norm(points - points[index], axis=1) <= radius] = math.inf


def graded(
    sizing: Sizing, layers: list[Layer], meridian: Meridian, domain: str, refinement: float
) -> Sizing:
    """Return the sizing with a feature for each layer that it leaves unresolved.

    On triangles the features are as fine as `most_cells` allows. `refinement` is the
    `mesh_refinement` of `Numerics`.
    """
    planned = replace(sizing, size=min(refinement * sizing.size, sizing.default))
    thin = [x for x in layers if x.edge(planned) > UNRESOLVED * x.feature.size]
    if not thin:
        return sizing

    def with_layers(factor: float) -> Sizing:
        """Return the sizing with the thin layers' edges `factor` times as long as is ideal."""
        least = _THINNEST * sizing.length
        added = (replace(x.feature, size=max(factor * x.feature.size, least)) for x in thin)
        thinnest = min(layer.length.value for layer in thin)
        return replace(sizing, features=(*sizing.features, *added), thinnest_layer=thinnest)

    def triangles(trial: Sizing) -> float:
        """Estimate the number of triangles that a sizing gives at the default mesh.size."""
        at_default = replace(trial, size=trial.default)
        return spacing(meridian, lambda _, points, bends: at_default(points, bends)).triangles

    factor = 1.0
    if domain == "surface":
        most = max(most_cells(is_curve=False, is_heavy=True), _COARSENING * triangles(sizing))
        while triangles(with_layers(factor)) > most:
            factor *= _COARSENING
    return with_layers(factor)


def layer_warnings(sizing: Sizing, layers: list[Layer], domain: str) -> list[str]:
    """Return a warning about the layer that the sizing resolves worst, if it is unresolved."""
    worst = max(layers, key=lambda layer: layer.edge(sizing) / layer.feature.size, default=None)
    if worst is None or (edge := worst.edge(sizing)) <= UNRESOLVED * worst.feature.size:
        return []
    hint = ""
    if domain == "surface":
        hint = " An axisymmetric solution needs far fewer cells for that."
    return [
        f"Edges of {edge:.3g} nm {worst.where} are too long for {worst.length.name}, which is "
        f"{worst.length.value:.3g} nm and needs about {worst.feature.size:.2g} nm. Lower "
        f"mesh.size, or measure the error with `run --error-estimate`.{hint}"
    ]
