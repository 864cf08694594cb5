"""Numerical continuation: the steady states of a case along one key, through their folds."""
