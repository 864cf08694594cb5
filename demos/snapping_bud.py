"""At which tension does a coated pit snap into a bud? See docs/branches.md.

    python demos/snapping_bud.py [FOLDER]

The patch is that of bud.py. Under a high tension its coat makes a shallow pit. As the tension
falls the pit deepens, until its branch turns back at a fold. Below that there is no pit: it snaps
shut. The dashed states are the barrier between pit and bud. The values are illustrative.
"""

from bud import COAT, PATCH
from paper_common import draw_branch, draw_section, new_figure, publish, write_figures

import fem_crista

PIT = PATCH | {
    "geometry": {"kind": "disc", "radius": "80 nm"},
    "species": [COAT | {"noise": 0}],
    # A slight pull chooses the side, and gathers the coat in the middle.
    "pull": {"force": "0.2 pN"},
    "time": {"steady": True},
}


def snap(out):
    case = fem_crista.make_case(PIT)
    tensions = {"membrane.tension": ("0.4 pN/nm", "0.005 pN/nm")}
    found = fem_crista.branch(case, tensions, axisymmetric_only=True)
    heights, fold = found.measures["pull_height_nm"], found.points[0]
    figure, (diagram, shapes) = new_figure(1, 2)
    draw_branch(diagram, found, heights)
    for index in 0, fold["index"], len(heights) - 1:
        (dot,) = diagram.plot(found.values[index], heights[index], "o")
        draw_section(shapes, found.frames[index], color=dot.get_color())
    below = 0.9 * fold["value"]
    in_time = {"membrane.tension": f"{below} {found.unit}", "time": PATCH["time"]}
    bud = fem_crista.simulate(fem_crista.with_values(case, in_time))
    (dot,) = diagram.plot(below, bud.summary["pull_height_nm"], "s", label="run in time")
    draw_section(shapes, bud.frames[-1], color=dot.get_color())
    diagram.legend(frameon=False)
    diagram.set(xlabel=f"tension ({found.unit})", ylabel="height (nm)", xlim=(0, None))
    shapes.set(xlabel="$x$ (nm)", ylabel="$z$ (nm)")
    print(f"The pit snaps below a tension of {fold['value']:.4f} {found.unit}.")
    data = {"tension": found.values, "height_nm": heights, "unstable_modes": found.unstable_modes}
    publish(out, "snapping_bud", figure, data)


if __name__ == "__main__":
    write_figures("snapping_bud", snap)
