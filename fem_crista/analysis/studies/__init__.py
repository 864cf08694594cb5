"""A study: a run or a measurement for each row of a table of tomograms, and their comparison."""
