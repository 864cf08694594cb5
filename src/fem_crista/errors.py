"""The two ways in which a job ends early."""


class InputError(ValueError):
    """Bad input. The message names the file, the key and the remedy. Exit status 2."""


class SolverError(RuntimeError):
    """The solver could not go on. The message says where and when. Exit status 3."""
