"""How far protons, leaflets, voltage and water each move one crista. See docs/what-moves.md.

    python demos/what_moves_a_crista.py [FOLDER]

The crista and its enzymes are those of the template `atp`. Each cause acts alone, and is solved at
rest in state IV and in state III. A last figure shows how much water's lead depends on time
and on the size of the matrix. Every assumed input is marked so, here or in that template.
"""

import numpy as np
import ufl
from paper_common import COLOURS, new_figure, publish, write_figures
from templates import template

from fem_crista import Parameter, Term, run, simulate, with_values

LENGTH, RADIUS = 150, 10  # nm, from Patil et al.
THERMAL_VOLTAGE = 26.71  # kT/e at 310 K, in mV
KAPPA = 12.4 * 4.280  # pN nm, from simulations of 12% cardiolipin: see ph_and_atp.py
CURVATURE = 0.8 / RADIUS  # assumption: C0, at which the tube is stable
TENSION = KAPPA / 2 * (1 / RADIUS**2 - CURVATURE**2)  # pN/nm, which holds the tube at its radius
SHRINKAGE = 0.007  # of the lumen's leaflet as cardiolipin takes up a proton, from those simulations
LEAFLET_DISTANCE = 3  # nm, an assumption
PKA = 7.5  # assumption: of the published values, the one that moves the crista most

CRISTA = {
    # A profile, since unlike a built-in tube it takes any tension.
    "geometry": {"kind": "mesh", "unit": "nm", "points": [[0, RADIUS], [LENGTH, RADIUS]]},
    "model.mechanics": "nonlinear",
    "membrane.bending_modulus": f"{KAPPA} pN*nm",
    "membrane.spontaneous_curvature": f"{CURVATURE} / nm",
    "membrane.tension": f"{TENSION} pN/nm",  # assumption: lipids come and go at this tension
    "membrane.bulk_viscosity": "1e-9 N*s/m",  # a state at rest does not depend on these two
    "membrane.shear_viscosity": "5e-10 N*s/m",
    "protons.buffers.0.pka": PKA,
}
STATE_IV = {"energetics.synthases.0.rate": "0 / s"}


def both_states(case):
    """The results at rest in state IV and in state III."""
    return simulate(with_values(case, STATE_IV)), simulate(case)


def protons():
    """Cardiolipin that takes up a proton softens the membrane, and curves it."""
    coupling = {"buffer": "cardiolipin", "bending": 9.0 / 12.4 - 1}
    coupling["curvature"] = f"{SHRINKAGE / LEAFLET_DISTANCE} / nm"
    return both_states(template("atp", CRISTA | {"coupling": coupling}))


class Leaflets(Term):
    """Area-difference elasticity, (α κ π / 2A) (∫ C dA − m0)², in which protons change m0."""

    modulus = Parameter("pN*nm", f"{KAPPA} pN*nm", meaning="α κ. Assumption: α = 1")
    relaxed = Parameter("nm", f"{2 * np.pi * LENGTH} nm", meaning="m0 at the pH of state IV")
    gain = Parameter("1/nm", f"{SHRINKAGE / LEAFLET_DISTANCE} / nm", meaning="Per protonated area")

    def energy(self, state):
        area, total_curvature = state.integral(1), state.integral(state.curvature)
        protonated = 1 / (1 + ufl.exp(np.log(10) * (state["ph"] - PKA)))
        gained = state.integral(protonated - 1 / (1 + 10 ** (7.2 - PKA)))
        excess = total_curvature - self.relaxed - self.gain * gained
        return np.pi * self.modulus / 2 * (excess / area) ** 2


def leaflets(rise=0.0, ends="clamped"):
    """The same shrinkage of one leaflet, felt by the whole crista, as no lipid changes sides.

    In state III, the pH of the whole lumen is higher by `rise`. A straight tube feels that only in
    second order, since its ∫ C dA does not depend on its radius. Hinged `ends` bend it.
    """
    supports = {"ends": {"junction": ends, "tip": ends}}
    case = with_values(template("atp", CRISTA), supports, terms=[Leaflets])
    state_iii = with_values(case, {"protons.ph": 7.2 + rise})
    return simulate(with_values(case, STATE_IV)), simulate(state_iii)


def voltage():
    """The potential's tension, −capacitance Δψ² / 2. The whole tension is TENSION in state IV."""
    potential = simulate(template("atp", STATE_IV)).summary["potential_mV"]
    electrical = 1e-5 * potential**2 / 2  # pN/nm, at the template's 1 µF/cm²
    charged = {"energetics.electrical_tension": True, "energetics.potential": f"{potential} mV"}
    charged["membrane.tension"] = f"{TENSION + electrical} pN/nm"
    return both_states(template("atp", CRISTA | charged))


def potassium_cycle(potential, flux):
    """K⁺ leaks into the matrix, and is exchanged for H⁺.

    At a `potential` in mV, both move `flux` ions per s. No other ion follows the K⁺.
    """
    bias = np.exp(potential / (2 * THERMAL_VOLTAGE))
    leak = flux / (0.140 * (bias - 1 / bias))
    gradient = 10 ** (7.8 - 7.2)  # of the template's protons, which drive the exchanger
    exchange = flux / (0.140 * (gradient - 1))
    return {
        # Assumptions: 140 mM of K⁺ in state IV, and 300 mM of all solutes, on both sides.
        # The lumen is held, as if its junction let the cytosol in freely.
        "solutes": [
            {"name": "K", "lumen": "140 mM", "matrix": "140 mM", "held": ["lumen"]},
            {"name": "others", "lumen": "160 mM", "matrix": "160 mM", "held": ["lumen"]},
        ],
        "proteins": [{"name": "carriers", "states": ["E"], "count": 1}],
        "reactions": [
            {"equation": "E + K[lumen] <-> E + K[matrix]", "charge": 1}
            | dict.fromkeys(["forward", "backward"], f"{leak} / M / s"),
            # Assumption: nothing regulates the exchanger. Its constants hold the two pHs, so a run
            # rightly warns that they stand for a source of energy, and for a proton's charge.
            {
                "equation": "E + K[matrix] <-> E + K[lumen]",
                "forward": f"{gradient * exchange} / M / s",
                "backward": f"{exchange} / M / s",
            },
        ],
    }


def with_water(matrix=4.0, flux=2):
    """The crista in state III, with a matrix that is so many times its lumen, and a K⁺ cycle.

    Both numbers are assumptions. The flux is 1% of the protons' leak, and so hardly lowers Δψ.
    """
    case = template("atp", CRISTA)
    potential = simulate(with_values(case, STATE_IV)).summary["potential_mV"]
    osmosis = {
        "compartments.matrix_volume": f"{matrix * np.pi * RADIUS**2 * LENGTH} nm³",
        "compartments.water_permeability": "20 µm/s",  # assumption; the K⁺ is far slower
    }
    return with_values(case, osmosis | potassium_cycle(potential, flux))


def water():
    """Δψ falls in state III, so less K⁺ leaks in, and water follows it out of the matrix."""
    return both_states(with_water())


def change_of_radius(state_iv, state_iii, heights):
    before, after = (
        np.interp(heights, result.profiles["z_nm"][-1], result.profiles["r_nm"][-1])
        for result in (state_iv, state_iii)
    )
    return after - before


def side_by_side(out):
    heights, changes = np.linspace(0, LENGTH, 301), {}
    causes = {
        "water": water,
        "voltage": voltage,
        "protons": protons,
        # Two generous assumptions, which the other causes do not get.
        "leaflets, if hinged and +0.3 pH": lambda: leaflets(rise=0.3, ends="hinged"),
        "leaflets": leaflets,
    }
    for name, cause in causes.items():
        states = cause()
        changes[name] = change = change_of_radius(*states, heights)
        before, after = (state.summary for state in states)
        print(
            f"{name}: up to {change[np.abs(change).argmax()]:+.2g} nm, and {change.mean():+.2g} nm "
            f"on average. Δψ: {before['potential_mV']:.0f} to {after['potential_mV']:.0f} mV."
        )
        if "matrix_volume_nm3" in after:
            loss = 1 - after["matrix_volume_nm3"] / before["matrix_volume_nm3"]
            print(f"The matrix shrinks by {loss:.0%}.")
        for warning in dict.fromkeys(before["warnings"] + after["warnings"]):
            print(f"Warning: {warning}")

    figure, axes = new_figure(size=(6.4, 2.8))
    largest = [np.abs(change).max() for change in changes.values()]
    bars = axes.barh(list(changes), largest, color=COLOURS[:5], log=True)
    axes.invert_yaxis()
    axes.bar_label(bars, [f"{each:.2g} nm" for each in largest], padding=4)
    axes.set(xlabel="largest change of the radius, from state IV to state III (nm)")
    axes.set(xlim=(min(largest) / 3, 8 * max(largest)))
    publish(out, "what_moves_a_crista", figure, {"cause": list(changes), "largest_nm": largest})

    figure, panels = new_figure(2, 2, size=(8.4, 4.4), sharex=True)
    for axes, (name, change), colour in zip(panels.ravel(), changes.items(), COLOURS, strict=False):
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.plot(heights, change, color=colour)
        axes.set(title=name, ylabel="change of radius (nm)")
    for axes in panels[-1]:
        axes.set(xlabel="distance from the junction (nm)")
    columns = {f"{name}_nm": change for name, change in changes.items()}
    publish(out, "four_causes", figure, {"z_nm": heights} | columns)
    water_against_voltage(out, np.abs(changes["voltage"]).max())


def water_against_voltage(out, by_voltage):
    """Plot water's effect in time, and against the size of the matrix, beside the voltage's."""
    figure, (in_time, by_size) = new_figure(1, 2, size=(8.4, 3.4))
    by_size.sharey(in_time)
    times, columns = np.geomspace(1, 5e4, 60), {}
    for flux, style in (2, "-"), (20, "--"):
        case = with_water(flux=flux)
        run(with_values(case, STATE_IV), out / "state_iv", force=True)
        time = {"duration": f"{times[-1]} s", "scheme": "bdf2", "tolerance": 1e-4}
        switched = with_values(case, {"initial.result": str(out / "state_iv"), "time": time})
        history = simulate(switched).history
        change = np.interp(times, history["t_s"], history["r_max_nm"] - history["r_max_nm"][0])
        in_time.loglog(times, change, style, color=COLOURS[0], label=f"water, {flux} K⁺ per s")
        columns[f"flux_{flux}_nm"] = change
        passes = times[np.argmax(change > by_voltage)]
        print(f"With {flux} K⁺ per s, water passes the voltage by {passes:.0f} s.")

    sizes, heights = [0.25, 0.5, 1, 2, 4, 8], np.linspace(0, LENGTH, 301)
    largest = [change_of_radius(*both_states(with_water(size)), heights).max() for size in sizes]
    print(f"A matrix of {sizes} lumens gives {np.round(largest, 2).tolist()} nm.")
    by_size.loglog(sizes, largest, "o-", color=COLOURS[0])
    by_size.set_xticks(sizes, map(str, sizes))
    by_size.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    by_size.set(xlabel="volume of the matrix, over that of the lumen", title="At rest")
    for axes in in_time, by_size:
        axes.axhline(by_voltage, color=COLOURS[1], label="voltage, at rest")
    in_time.set(xlabel="time in state III (s)", ylabel="largest change of the radius (nm)")
    in_time.set(title="In time, with a matrix of 4 lumens")
    in_time.legend(frameon=False, loc="lower right")
    publish(out, "water_against_voltage", figure, {"t_s": times} | columns)


if __name__ == "__main__":
    write_figures("what_moves_a_crista", side_by_side)
