"""Curved meshes as plain arrays in nm: generation, measures, searches and remeshing."""
