"""Questions asked of a case: theory, stability, response, sweeps, fits and errors."""
