"""Smoothing flat triangles, and laying curved cells on the surface that they stand for."""
