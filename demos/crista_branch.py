"""How hard can the paper's crista pump before it turns unstable? See docs/branches.md.

    python demos/crista_branch.py [FOLDER]

Its steady states, from no pumping on. The paper's rate is 600 / s. Only axisymmetric modes are
counted. At the fold the necks are thinner than a bilayer, so take its place as the model's alone.
"""

from pathlib import Path

from paper_common import draw_branch, new_figure, publish, write_figures

import fem_crista

STEADY = {"model.mechanics": "nonlinear", "ends": None, "drive": None, "time": {"steady": True}}


def against_pumping(out):
    case = fem_crista.load_case(Path(__file__).with_name("paper_crista.toml"), STEADY)
    rates = {"protons.sources.0.rate": ("0 / s", "2500 / s")}
    found = fem_crista.branch(case, rates, axisymmetric_only=True, limit=75)
    necks, first = found.measures["r_min_nm"], found.points[0]
    figure, (diagram, shapes) = new_figure(1, 2)
    draw_branch(diagram, found, necks)
    for index in 0, abs(found.values - 600).argmin(), first["index"]:
        (dot,) = diagram.plot(found.values[index], necks[index], "o")
        columns = found.frames[index].columns
        shapes.plot(columns["z_nm"], columns["r_nm"], color=dot.get_color())
    diagram.set(xlabel="pumping rate (protons / s)", ylabel="least radius (nm)", ylim=(0, None))
    shapes.set(xlabel="$z$ (nm)", ylabel="radius (nm)", ylim=(0, None))
    print(f"It turns unstable at a {first['kind']}, at {first['value']:.0f} protons / s.")
    data = {"rate_per_s": found.values, "r_min_nm": necks, "unstable_modes": found.unstable_modes}
    publish(out, "crista_branch", figure, data)


if __name__ == "__main__":
    write_figures("crista_branch", against_pumping)
