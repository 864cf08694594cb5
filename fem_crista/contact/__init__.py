"""Contact of the membrane with itself and with a wall, on plain arrays that every rank has."""

import mpi4py.MPI  # noqa: F401 (DOLFINx finds the MPI library only once this has loaded it)
