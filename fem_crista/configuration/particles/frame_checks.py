"""Checks that a list of particles was read in the right scale and frame.

Each check reads the list in other ways, and asks under which reading its particles lie at one
height above the membrane.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import (
    DECISIVE,
    FEWEST,
    MOST_SCATTER,
    SAME_PLACE,
    TALLEST,
    Membrane,
    Spread,
    sampled,
)
from fem_crista.importing.particle_lists import VOXELS, ParticleList
from fem_crista.mesh.triangles import norm, place, unit
from fem_crista.terms.placement import Place

_BINNINGS = 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16
_PIXELS = 0.03, 10.0  # nm: the range of the pixels of tomograms and of their tilt images
_CLEAR = 2.5  # a fit is clearly better if its scatter is this many times smaller
_AHEAD = 1.4  # the same, of the best remedy against the next
_TIGHT = 4.0  # nm: particles at random among close cristae have hardly more scatter than this
_LEAST_SHIFT = 1.5  # nm: the scatter below which a shift of the list is not worth a warning
_ROUGHNESS = 0.25  # nm: the scatter that the errors of the surface itself give
_RESCALED = "is the pixel of its subtomograms, which RELION may have extracted with rescaling"
_JOLTS = 7.0 * np.array(list(itertools.product((-1, 1), repeat=3)))  # nm


@dataclass(frozen=True)
class _OpenChoice:
    """A setting that neither the list nor the case states, with its default and another value."""

    key: str
    cause: str
    default: str
    other: str
    changes: dict[str, Floats]  # to the `ParticleList`, that give the other value


def _point_text(point: Floats) -> str:
    return "[" + ", ".join(f'"{x + 0.0:.7g} nm"' for x in point) + "]"


def _size_text(size: Floats) -> str:
    return f'"{np.median(size):.6g} nm"'


def _other_sizes(found: ParticleList) -> dict[str, Floats]:
    """Return the other pixel sizes that the files state, if `pixel_size` can give them."""
    stated = found.read.pixel_sizes | {found.frame.voxel_source: found.frame.voxel}
    return {
        source: np.asarray(np.median(size))
        for source, size in stated.items()
        if size is not None
        and np.ptp(size) < 1e-3 * size.max()
        and norm((np.median(size) - found.size) * found.coordinates).max() > SAME_PLACE / 2
    }


def _has_placed_box(found: ParticleList, item: Place) -> bool:
    """Whether a header's origin is all that says where the tomogram lies."""
    stated = item.tomogram_origin is not None or item.tomogram_centre is not None
    return not stated and bool(np.abs(found.frame.origin).max() > SAME_PLACE / 4)


def _open_choices(found: ParticleList, item: Place) -> Iterator[_OpenChoice]:
    origin, centre, kind = found.frame.origin, found.frame.centre, found.how["coordinates"]
    if _has_placed_box(found, item) and centre is not None:
        cause = (
            f"the segmentation's header puts its first voxel at {place(origin)} nm, so it may be "
            "a box that was cut out of the list's tomogram"
        )
        # The smallest tomogram that starts at 0 and holds the box.
        zero, middle = np.zeros(3), centre - origin / 2
        if kind == "centred":
            texts = _point_text(centre), _point_text(middle)
            yield _OpenChoice("tomogram_centre", cause, *texts, {"zero": middle})
        else:
            changes = {"zero": zero} | ({"size": 2 * middle} if kind == "fractions" else {})
            texts = _point_text(origin), _point_text(zero)
            yield _OpenChoice("tomogram_origin", cause, *texts, changes)
    if found.may_be_rescaled:
        for source, size in _other_sizes(found).items():
            cause = f"the list's {found.how['pixel_size_from']} {_RESCALED}, and the coordinates"
            cause += f" may count in {source}"
            texts = _size_text(found.size), _size_text(size)
            yield _OpenChoice("pixel_size", cause, *texts, {"size": size})


def _choice_doubt(membrane: Membrane, found: ParticleList, item: Place, key: str) -> str | None:
    """Return a warning if another value of an open choice fits as well as its default.

    Raises InputError if that value fits far better.
    """

    def described(spread: Spread | None) -> str:
        if spread is None:
            return "no particle lies near the membrane"
        return (
            f"the particles lie {spread.median:.3g} nm from the membrane, with quartiles "
            f"{spread.scatter:.2g} nm apart"
        )

    if not (choices := list(_open_choices(found, item))):
        return None
    pairs = [pair for pair in itertools.combinations(choices, 2) if pair[0].key != pair[1].key]
    own, own_spread = membrane.fit(found.points)
    rivals = []
    for made in [*zip(choices), *pairs]:
        changes = {name: value for choice in made for name, value in choice.changes.items()}
        score, spread = membrane.fit(replace(found, **changes).points)  # type: ignore[arg-type]
        if spread and spread.is_plausible and score > max(own - DECISIVE, DECISIVE):
            rivals.append((score, spread, made))
    if not rivals:
        return None
    score, spread, made = max(rivals, key=lambda rival: rival[0])
    default = " and ".join(f"{choice.key} = {choice.default}" for choice in made)
    other = " and ".join(f"{choice.key} = {choice.other}" for choice in made)
    comparison = (
        f"{'. Also, '.join(choice.cause for choice in made)}. With {default}, "
        f"{described(own_spread)}. With {other}, {described(spread)}."
    )
    if score > own + DECISIVE:
        raise InputError(
            f"{key}.{made[0].key} is required: {comparison} The second fits far better. State the "
            "right one."
        )
    return (
        f"{key}.{made[0].key}: {comparison} Either may be right. The first was taken, which is a "
        "guess: state the right one."
    )


def _mistakes(found: ParticleList, item: Place) -> dict[str, Floats]:
    """Return the particles with each of the usual mistakes undone, by the words for its remedy."""
    points, zero, frame, others = found.points, found.zero, found.frame, {}
    in_pixels = found.how["coordinates"] == "pixels"
    sizes = {f"in {source}": size for source, size in _other_sizes(found).items()}
    sizes = sizes | {"in Å": np.array(0.1), "in nm": np.array(1.0)} if in_pixels else {}
    for factor in _BINNINGS:
        sizes[f"multiplied by {factor:g}"] = found.size * factor
        sizes[f"divided by {factor:g}"] = found.size / factor
    for how, size in sizes.items():
        if not in_pixels or _PIXELS[0] <= np.median(size) <= _PIXELS[1]:
            remedy = f" (pixel_size = {_size_text(size)})" * (in_pixels and not np.ptp(size))
            others[f"its coordinates {how}{remedy}"] = replace(found, size=size).points
    if in_pixels and item.pixel_size is not None and frame.centre is not None:
        whole = replace(found, size=2 * (frame.centre - frame.origin))
        others["its coordinates as fractions of the tomogram (no pixel_size)"] = whole.points
    for pair, order in {"x and y": [1, 0, 2], "x and z": [2, 1, 0], "y and z": [0, 2, 1]}.items():
        others[f"{pair} swapped"] = zero + (points - zero)[:, order]
    if frame.centre is not None:
        for axis, name in zip(np.eye(3), "xyz", strict=True):
            others[f"{name} mirrored"] = points - 2 * axis * (points - frame.centre)
        is_centred = found.how["coordinates"] == "centred"
        name, other = ("centre", frame.origin) if is_centred else ("origin", frame.centre)
        remedy = f"(tomogram_{name} = {_point_text(other)})"
        where = "corner" if is_centred else "centre"
        others[f"its origin at the tomogram's {where} {remedy}"] = points - zero + other
    return others


def _is_shifted(membrane: Membrane, points: Floats) -> bool:
    """Whether moving the whole list would remove most of the scatter of its heights.

    A small shift t adds n·t to the height over a sheet with the normal n. So t is found by the
    linear regression of the heights on the normals.
    """
    offsets = membrane.closest(points)[0]
    heights, terms = norm(offsets), np.column_stack([np.ones(len(points)), unit(offsets)])
    residuals = heights - terms @ np.linalg.lstsq(terms, heights, rcond=1e-2)[0]
    least = max(_CLEAR * Spread.of(residuals).scatter, _LEAST_SHIFT)
    return len(points) >= 2 * FEWEST and Spread.of(heights).scatter > least


def _is_convincing(membrane: Membrane, points: Floats, scatter: float) -> bool:
    """Whether particles lie at one height because their frame is right, and not by chance."""
    from scipy.spatial import KDTree

    spacings, neighbours = (found[:, 0] for found in KDTree(points).query(points, [2]))
    # A list that has shrunk towards a dot lies at one height wherever it is.
    jolted = [Spread.of(membrane.distances(points + jolt)).scatter for jolt in _JOLTS]
    if np.median(spacings) < SAME_PLACE or np.median(jolted) < _CLEAR * (scatter + _ROUGHNESS):
        return False
    # In the right frame the heights vary by noise, so neighbours differ as much as any two
    # particles do (Geary's ratio). For Gaussian noise the scatter is √2 times their median step.
    heights = membrane.distances(points)
    noise = np.sqrt(2) * np.median(np.abs(heights - heights[neighbours]))
    return bool(scatter < 1.4 * noise + _ROUGHNESS) and not _is_shifted(membrane, points)


def _clear_remedy(membrane: Membrane, mistakes: dict[str, Floats], scatter: float) -> str | None:
    """Return a sentence that names the one mistake that explains the misfit, if there is one."""
    tried = {how: sampled(points) for how, points in mistakes.items()}
    fits = {how: Spread.of(membrane.distances(points)) for how, points in tried.items()}
    scores = {
        # Among so many binnings one may come close by chance, so they must fit better.
        how: (fit.scatter + _ROUGHNESS) * (_AHEAD**2 if " by " in how else 1)
        for how, fit in fits.items()
        if fit.median <= TALLEST
        and fit.scatter <= min(scatter / _CLEAR, _TIGHT)
        and _is_convincing(membrane, tried[how], fit.scatter)
    }
    if not scores:
        return None
    best = min(scores, key=lambda how: round(scores[how], 6))
    distinct = (how for how in scores if np.median(norm(tried[how] - tried[best])) > SAME_PLACE)
    if any(scores[how] < _AHEAD * scores[best] for how in distinct):
        return None
    return f"With {best}, the list would lie {fits[best].median:.2g} nm from it."


def frame_doubt(
    membrane: Membrane, found: ParticleList, heights: Floats, item: Place, key: str
) -> str | None:
    """Return why the list's scale or frame may be wrong, or None if it fits the membrane.

    `heights` are those of the particles above their own sheets. A list that is clearly wrong is
    refused, unless the case states `max_distance`.
    """
    points, lie = found.points, f"the particles lie a median of {np.median(heights):.3g} nm"
    # Most particles of a tomogram lie outside a box that was cut out of it.
    is_box = item.tomogram_origin or item.tomogram_centre or found.frame.origin.any()
    if is_box and (inside := membrane.within_range(points)).sum() >= FEWEST:
        points, heights = points[inside], heights[inside]
    spread, many = Spread.of(heights), len(points) >= FEWEST
    odd = spread.median > TALLEST or (many and spread.scatter > MOST_SCATTER)
    doubt = f"{key}.file: {lie} from the membrane. That suggests a wrong scale or frame."
    if many and (odd or spread.scatter > MOST_SCATTER / 3):
        # The scatter of a list that has shrunk to a dot says nothing.
        scatter = np.inf if spread.median > TALLEST else spread.scatter
        if remedy := _clear_remedy(membrane, _mistakes(found, item), scatter):
            if found.may_be_rescaled and "pixel_size" in remedy:
                remedy += f" The list's {found.how['pixel_size_from']} {_RESCALED}."
            if item.max_distance is not None:
                return f"{doubt} {remedy}"
            raise InputError(
                f"{doubt} {remedy} Correct that, or state max_distance to use the list as it is."
            )
    open_choice = _choice_doubt(membrane, found, item, key)
    zero_key = "tomogram_origin"
    if found.how["coordinates"] in ("centred", "fractions"):
        zero_key = "tomogram_centre"
    if spread.scatter > _LEAST_SHIFT and _is_shifted(membrane, sampled(points)):
        shifted = "the particles would lie at one height if the whole list were shifted"
        if _has_placed_box(found, item):
            raise InputError(
                f"{key}.{zero_key} is required: {shifted}. The segmentation's header has an "
                "origin, so it is probably a box that was cut out of the list's tomogram."
            )
        keys = zero_key + " and pixel_size" * (found.how["coordinates"] == "pixels")
        return f"{key}.file: {shifted}, which suggests a wrong frame or scale. Check {keys}."
    if open_choice or not odd:
        return open_choice
    checks = ["pixel_size and the binning"] * (found.how["coordinates"] == "pixels")
    box = ", which a segmentation that was cut out needs" * (found.frame.voxel_source == VOXELS)
    return f"{doubt} Check {', '.join(['tomogram', *checks])}, and {zero_key}{box}."
