"""Gaussian bands of proteins, which stay at their height and keep their total."""

from collections.abc import Iterator

import numpy as np

from fem_crista.case.placements import fixed_bands
from fem_crista.case.schema import Case
from fem_crista.mesh.measures import exact_samples
from fem_crista.symbolic import Form
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.unknowns import BANDS, SolverSettings, Unknown


class Bands(ModelTerm):
    """One global unknown for each band: the factor that makes the band's integral 1."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(fixed_bands(case))

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the bands' normalising factors, which begin as one over each bell's integral."""
        bands, at = self.problem.distributions.bands, exact_samples(self.problem.start_shape)
        integrals = [(band.bell(at.points[..., -1]) * at.areas).sum() for band in bands]
        yield Unknown(
            BANDS,
            self.problem.scales.length**-2,
            initial=1 / np.array(integrals),
            space="global",
            size=len(bands),
            solver=SolverSettings(accuracy=None, block="fields", test_scale=1.0),
        )

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield ∫ density − 1 = 0 for each band."""
        for density, test in zip(state.bands, state.test(BANDS), strict=True):
            yield state.surface.integral(density * test)
            yield state.reference.integral(-test / state.reference_area)
