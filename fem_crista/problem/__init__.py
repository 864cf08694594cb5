"""The problem to solve: a case's default mesh, and its terms, unknowns and scales. No FEniCS."""
