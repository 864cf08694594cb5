"""The two exceptions with which a job ends early: bad input, and a solver that fails."""


class InputError(ValueError):
    """Bad input. The message names the file, the key and the remedy. Exit status 2.

    Example:
        >>> try:
        ...     load_case("absent.toml")
        ... except InputError as error:
        ...     print(error)
        absent.toml: there is no such file.
    """


class SolverError(RuntimeError):
    """The solver could not go on. The message says where and when. Exit status 3.

    Example:
        >>> try:
        ...     simulate(with_values(bulge, {"coupling.bending": -2}))
        ... except SolverError as error:
        ...     print("bending modulus" in str(error))
        True
    """
