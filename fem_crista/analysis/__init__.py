"""Analyses of a case: stability, response, branches, sweeps, fits, errors and mesh reports."""
