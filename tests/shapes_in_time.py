"""What the tests of the linear model, of responses and of fits on any shape have in common."""

import signal

import numpy as np
import pytest
from reference_cases import VISCOSITIES, case, gaussian
from templates import template

import fem_crista

__all__ = ["template"]

LINEAR, NONLINEAR = ({"model.mechanics": name} for name in ("linear", "nonlinear"))


def scaffolded_tube(domain, curvature, values=None):
    """R = 10 nm, 60 nm long between mirrors, under a Gaussian ĥ. `curvature` is δC0 per nm."""
    tube = {
        "geometry.length": "60 nm",
        "ends": {"junction": "mirror", "tip": "mirror"},
        "model.scaffold": True,
        "membrane": {"bending_modulus": "0.1 pN*nm", "tension": "3e-4 pN/nm", **VISCOSITIES},
        "coupling": {"reference": "0.01 / nm", "curvature": f"{curvature} / nm"},
        "protons.prescribed": gaussian("0 nm", "8 nm"),
    }
    return case(f"bulge_{domain}", tube | (values or {}))


def scaffolded_bulge(z, curvature, omega=0.0):
    """Its displacement to first order, as a cosine series. With `omega`, for ĥ ∝ exp(iωt)."""
    q = np.pi * np.arange(30)[:, None] / 60
    stiffness = 0.1 * (q**2 - 0.01) ** 2 + 3e-4 * q**2 + 0.1 / 10**4
    # Between mirrors, lipids cannot flow to where a uniform swelling needs them.
    friction = np.where(q > 0, 4 * 1e-6 * 5e-7 / 1.5e-6, 1.5e-6) / 10**2
    transfer = 0.1 * curvature * (q**2 - 0.01) / (stiffness + 1j * omega * friction)
    spectrum = transfer * 8 * np.sqrt(2 / np.pi) * np.exp(-((8 * q) ** 2) / 2)
    series = np.trapezoid(spectrum * np.cos(q * z), q[:, 0], axis=0)
    return series if omega else series.real


def heights(frame):
    return frame.columns["z_nm"] if isinstance(frame, fem_crista.Profile) else frame.points[:, 2]


def displacement(frame):
    """Along the normal of a profile. On triangles, with the sign of its part along r."""
    if isinstance(frame, fem_crista.Profile):
        return frame.columns["u_n_nm"]
    moved = frame.fields["displacement_nm"]
    return np.linalg.norm(moved, axis=1) * np.sign((moved * frame.points)[:, :2].sum(axis=1))


def stop_at_step(started, folder, index):
    def stop(step):
        if step.index == index:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fem_crista.run(started, folder, progress=stop)
