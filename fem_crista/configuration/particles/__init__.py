"""Lists of particles from tomograms, placed on the membrane and checked against it."""
