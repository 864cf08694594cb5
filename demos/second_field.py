"""A field of your own: calcium enters, diffuses, is pumped out, and bends the membrane.

python demos/second_field.py [FOLDER]
"""

import sys

from templates import template

import fem_crista
from fem_crista import Field, Moduli, Parameter, Placed, Term


class Calcium(Term):
    """Its parameters are the keys of the table [calcium]."""

    diffusivity = Parameter("nm^2/s", positive=True)
    baseline = Parameter("1/nm^2", meaning="The density at rest. The field is the excess.")
    curvature = Parameter("nm", meaning="The rise of C0 per density.")
    channels = Placed("1/s")
    pumps = Placed("nm^2/s")

    def fields(self):
        # As for the paper's protons, the field is an excess over what the solution supplies.
        yield Field("calcium", "1/nm^2", scale=1e-4, diffusivity=self.diffusivity, reservoir=True)

    def reactions(self, state):
        outflow = self.pumps * (self.baseline + state["calcium"])
        return {"calcium": state.drive * (self.channels - outflow)}

    def moduli(self, state):
        return Moduli(0, 0, self.curvature * state["calcium"])


VALUES = {
    "protons": None,
    "coupling": None,
    "calcium": {
        "diffusivity": "10 um^2/s",
        "baseline": "3e-4 / nm^2",
        "curvature": "1500 nm",
        "channels": [{"position": "50 nm", "width": "10 nm", "rate": "600 / s"}],
        "pumps": [{"position": "120 nm", "width": "10 nm", "rate": "2e6 nm^2/s"}],
    },
    "drive": {"period": "0.2 s"},
    "time": {"periods": 1, "steps_per_period": 40},
}
CASE = fem_crista.with_values(template("bulge"), VALUES, terms=[Calcium])

if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else "results/second_field"
    summary = fem_crista.run(CASE, folder, force=True)
    print(f"Calcium rises by up to {summary['calcium_max_per_nm2']:.3g} per nm².")
    print(f"It moves the membrane by {summary['max_displacement_nm']:.3g} nm: see {folder}.")
