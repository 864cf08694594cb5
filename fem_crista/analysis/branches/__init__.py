"""Steady states along one key, through their folds."""
