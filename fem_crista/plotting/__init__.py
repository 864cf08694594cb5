"""Figures, animations and an HTML viewer of results. None of them needs a display to be drawn."""
