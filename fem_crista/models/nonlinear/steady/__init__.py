"""Steady states of a membrane: the way there, their modes, and their families along a key."""
