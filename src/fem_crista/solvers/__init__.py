"""Discrete models and their solution by PETSc: time steps and steady states."""
