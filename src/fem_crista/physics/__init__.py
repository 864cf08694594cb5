"""The equations, in UFL and scaled variables. No solver, no file, no unit."""
