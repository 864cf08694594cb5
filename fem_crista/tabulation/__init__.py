"""The tables of cristae, junctions and particles, which `mesh`, `run` and `sweep --table` write."""
