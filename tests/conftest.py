import gc

# As the command does. Frequent collections among UFL's many objects take about 4% of a run.
gc.set_threshold(100_000)
