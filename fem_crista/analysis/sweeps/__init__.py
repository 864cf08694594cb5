"""Parameter sweeps: one case run over the values of one or two of its keys."""
