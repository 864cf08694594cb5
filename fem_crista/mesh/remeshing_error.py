"""The failure of any mesher, with its place."""

from fem_crista.frames import Floats


class RemeshingError(RuntimeError):
    """No valid mesh was found. `where` is the worst place, or several, if any is known."""

    def __init__(self, where: Floats | None = None) -> None:
        super().__init__("remeshing failed")
        self.where = where
