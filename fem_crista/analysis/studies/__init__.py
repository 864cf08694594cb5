"""A study: one run or one measurement for each row of a table of tomograms, and their comparison."""
