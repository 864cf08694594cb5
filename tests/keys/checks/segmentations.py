"""The keys of a segmentation, of sides and of walls, by the surface that they leave."""

import numpy as np
from keys.checks.mesh_repairs import ball, filled, filling
from keys.registry import File, check, to
from rough_meshes import joined
from voxel_shapes import save_mrc


def shells(path):
    """In voxels: membranes at 14 as 2 and at 22 as 1."""
    radii = np.linalg.norm(np.mgrid[:52, :52, :52].T - [25.3, 25.6, 25.1], axis=-1)
    labels = 2 * (abs(radii - 14) < 1.5) + (abs(radii - 22) < 1.5)
    save_mrc(path, labels.astype(np.int8), 1.2)


def segmented(**keys):
    geometry = {"kind": "mesh", "file": File("shells.mrc", shells), "voxel_size": "1.4 nm"}
    return filling((None, None)) | {"geometry": geometry | keys}


def round_one(result, radius):
    yield from filled(result, 4 * np.pi * radius**2, 4 / 3 * np.pi * radius**3)


@check(
    segmented(label=2, labelled="membrane", inside="lumen", offset="2 nm"),
    pins=[to("geometry.label", 1), "geometry.voxel_size", to("geometry.offset", "1 nm")],
    tolerance=6e-3,
)
def membrane_label(result):
    yield from round_one(result, 1.4 * 14 + 2)


def thick_label(path):
    radii = np.linalg.norm(np.mgrid[:42, :42, :42].T - [20.3, 20.6, 20.1], axis=-1)
    save_mrc(path, (abs(radii - 15) < 3).astype(np.int8))


for labelled, radius in ("membrane", 15), ("volume", 18):

    @check(
        segmented(
            file=File("thick.mrc", thick_label), labelled=labelled, inside="lumen", pieces=[1]
        ),
        pins=["geometry.labelled"],
        tolerance=6e-3,
        variant=labelled,
    )
    def thick_shell(result, radius=radius):
        yield from round_one(result, 1.4 * radius)


# The side that faces the other membrane is the lumen's, so a positive offset moves away from it.
@check(
    segmented(label=2, outer=1, offset="1 nm"),
    [to("geometry.outer", None, {"geometry.inside": "lumen"})],
    6e-3,
)
def outer_label(result):
    yield from round_one(result, 1.4 * 14 - 1)


@check(
    segmented(label=[1, 2], outer_pieces=[1], offset="1 nm"),
    [to("geometry.outer_pieces", [2])],
    6e-3,
)
def outer_piece_of_one_label(result):
    yield from round_one(result, 1.4 * 14 - 1)


@check(
    filling(
        joined(ball(15, [0, 0, 0]), ball(10, [40, 0, 0])), pieces="all", flip=[2], offset="2 nm"
    ),
    pins=[to("geometry.flip", [1])],
    tolerance=1e-3,
)
def flipped_ball(result):
    yield "area", result.summary["area_nm2"], 4 * np.pi * (17**2 + 8**2)


@check(
    filling(joined(ball(24, [0, 0, 0]), ball(20, [0, 0, 0])), pieces="all", double_wall="keep"),
    pins=[to("geometry.double_wall", "mend")],
    tolerance=1e-3,
)
def walls_that_are_kept(result):
    yield "area", result.summary["area_nm2"], 4 * np.pi * (24**2 + 20**2)
