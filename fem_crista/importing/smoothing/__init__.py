"""Smoothing flat triangles, and the smooth surface that they stand for."""
