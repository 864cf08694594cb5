"""Proton-driven shape changes of mitochondrial cristae."""
