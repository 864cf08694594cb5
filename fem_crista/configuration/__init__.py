"""A case laid on its mesh: where the proteins, the ends and the walls are. No FEniCS."""
