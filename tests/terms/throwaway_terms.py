"""Terms that `test_new_built_in.py` adds to a copy of the package. They opt in to no shortcut."""

from fem_crista.inputs.parameters import Parameter
from fem_crista.symbolic import ufl
from fem_crista.terms.form_state import Data
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.term import Field
from fem_crista.terms.unknowns import Unknown

DIFFUSIVITY = 1e3  # nm²/s


def drift(state, speed):
    return {"drifter": speed * state["drifter"] * state.surface.grad(state.z)}


class Switch(ModelTerm):
    """Three fields on vertices: one with two steady states, one that drifts, one that drains."""

    start = Parameter()
    rate = Parameter("1/s", "40 / s")
    strength = Parameter("pN/nm", "0 pN/nm")
    speed = Parameter("nm/s", "50 nm/s")

    def fields(self):
        for name, initial in ("state", self.start), ("drifter", 1.0), ("drainer", 0.5):
            field = Field(name, "", 1.0, initial, DIFFUSIVITY)
            yield Unknown.of_field(field, space="vertices")

    def reactions(self, state):
        u = state["state"]
        return {"state": self.rate * u * (u - 0.5) * (1 - u), "drainer": self.rate * state.drive}

    def energy(self, state):
        return self.strength * state["state"] ** 2

    def fluxes(self, state):
        return drift(state, self.speed)

    def fixed(self, reference):
        yield "drainer", reference.surface.ends["junction"], 0


class Wind(ModelTerm):
    """A second flux of the same field, and the radius that each point had at the start."""

    speed = Parameter("nm/s")

    def fluxes(self, state):
        return drift(state, self.speed)

    def data(self):
        def equation(state, test):
            return state.reference.integral((state.r + state.z - state.data("birthplace")) * test)

        yield Data("birthplace", 1.0, equation=equation)

    def totals(self, state):
        return {"birthplace": state.data("birthplace")}

    def measures(self, solution):
        return {"birthplace_nm": solution.totals["birthplace"] / solution.totals["area"]}


class Tax(ModelTerm):
    """A tension, in every case with a tube 33 nm long. It has no table by which to be refused."""

    @classmethod
    def applies(cls, case):
        return case.geometry.length == 33

    def energy(self, state):
        return ufl.as_ufl(1e-4)
