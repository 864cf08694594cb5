"""The case's prescribed proton field, in scaled variables."""

import dolfinx
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fem_crista.case.material import per_area
from fem_crista.case.schema import Case
from fem_crista.physics import protons
from fem_crista.solvers.scales import Scales


def prescribed_field(
    mesh: dolfinx.mesh.Mesh, z: Expr, case: Case, scales: Scales, origin: float = 0.0
) -> Expr:
    """h at full drive. `origin` is the height, in nm, at which the mesh has z = 0."""
    assert case.protons is not None and case.protons.prescribed is not None
    field = case.protons.prescribed
    weights = np.array([field.shape == shape for shape in ("gaussian", "step", "uniform")])
    return protons.prescribed(
        z,
        fem.Constant(mesh, ((field.position or 0.0) - origin) / scales.length),
        fem.Constant(mesh, (field.width or scales.length) / scales.length),
        fem.Constant(mesh, weights * per_area(case, field.amplitude) / scales.density),
    )
