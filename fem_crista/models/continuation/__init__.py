"""Branches of steady states of the nonlinear model, by pseudo-arclength continuation."""
