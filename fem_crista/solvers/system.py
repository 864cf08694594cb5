"""A system of residual forms and their unknown functions, as one vector and one matrix."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.la import InsertMode

from fem_crista.fem.jit_cache import compile_form
from fem_crista.frames import Floats, Indices
from fem_crista.solvers.jacobian import Jacobian, TiedJacobian
from fem_crista.solvers.ties import Ties


def _fixed_dofs(unknown: fem.Function, bcs: Sequence[fem.DirichletBC]) -> Indices:
    """Return the local entries of a function that any of some Dirichlet conditions fixes."""
    # A condition gives its space as the C++ object, so the function's is taken in that form too.
    space = unknown.function_space._cpp_object
    own = [bc.dof_indices()[0] for bc in bcs if space.contains(bc.function_space)]
    return np.concatenate([np.zeros(0, int), *own])


def owned_size(function: fem.Function) -> int:
    """Return how many entries of a function this rank owns. Its ghosts come after them."""
    dofmap = function.function_space.dofmap
    return int(dofmap.index_map.size_local * dofmap.index_map_bs)


class SplitResidual(NamedTuple):
    """A residual that is quicker to find as a sum of two parts than by assembling its form.

    Attributes:
        rest: The form of the one part, or None if there is none.
        add_other: Adds the other part, over this rank's cells, to a function's local array.
    """

    rest: ufl.Form | None
    add_other: Callable[[Floats], None]


class System:
    """The equations residuals = 0, assembled by DOLFINx. The forms are compiled at first use.

    A *solver vector* is numbered as the Jacobian's rows are: on each rank, the owned entries of the
    first function, then those of the second, and so on. With `ties` it has only the free entries.

    Attributes:
        comm: The ranks that share the functions.
        owned_sizes: The number of each function's entries that this rank owns.
        local_size: The length of this rank's part of a solver vector.
    """

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        ties: Ties | None,
        splits: Mapping[int, SplitResidual],
    ) -> None:
        """Take one linear form for each unknown function. The functions may lie on several meshes.

        The Dirichlet conditions `bcs` must hold in the functions already. `splits` has, by the
        number of its function, any residual that is not to be assembled whole.
        """
        self._splits = splits
        self._residuals, self._unknowns, self._bcs, self._ties = residuals, unknowns, bcs, ties
        self._fixed_dofs = [_fixed_dofs(unknown, bcs) for unknown in unknowns]
        self._residual_parts = [fem.create_vector(unknown.function_space) for unknown in unknowns]
        self.comm = unknowns[0].function_space.mesh.comm
        self.owned_sizes = [owned_size(unknown) for unknown in unknowns]
        self.local_size = int(ties.is_free.sum()) if ties else sum(self.owned_sizes)

    @functools.cached_property
    def _residual_forms(self) -> list[fem.Form | None]:
        """The compiled residual of each unknown, less what a split finds otherwise."""
        forms = dict(enumerate(self._residuals)) | {n: s.rest for n, s in self._splits.items()}
        return [None if form is None else compile_form(form) for form in forms.values()]

    def _assemble(self, number: int, array: Floats) -> None:
        """Write one function's residual over this rank's cells into its local array."""
        array[:] = 0
        if (form := self._residual_forms[number]) is not None:
            fem.assemble_vector(array, form)
        if number in self._splits:
            self._splits[number].add_other(array)

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        """The compiled derivatives of the residuals, with their matrix."""
        if self._ties:
            return TiedJacobian(self._residuals, self._unknowns, self._bcs, self._ties)
        return Jacobian(self._residuals, self._unknowns, self._bcs)

    def _owned(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Join the owned entries of one local array for each function."""
        return np.concatenate([a[:size] for a, size in zip(arrays, self.owned_sizes, strict=True)])

    def _split(self, owned: Floats) -> list[Floats]:
        """Split the owned entries of all functions into a view for each."""
        return np.split(owned, np.cumsum(self.owned_sizes[:-1]).astype(int))

    def vector_of(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return this rank's part of the solver vector, from one local array for each function."""
        return self._owned(arrays)[self._ties.is_free] if self._ties else self._owned(arrays)

    def present_vector(self) -> Floats:
        """Return this rank's part of the solver vector that the functions hold."""
        return self.vector_of([unknown.x.array for unknown in self._unknowns])

    def changes_by_function(self, change: Floats) -> list[Floats]:
        """Return how a change of the solver vector changes each function's owned entries."""
        return self._split(self._ties.prolonged(change) if self._ties else change)

    def set_unknowns(self, vector: Floats, is_change: bool = False) -> None:
        """Set the functions, ghosts included, from this rank's part of a solver vector.

        The entries that ties hold get their given values, or 0 if the vector `is_change`.
        """
        if self._ties:
            vector = self._ties.prolonged(vector) + (0 if is_change else self._ties.held)
        for unknown, owned in zip(self._unknowns, self._split(vector), strict=True):
            unknown.x.array[: len(owned)] = owned
            unknown.x.scatter_forward()

    def residual(self) -> Floats:
        """Assemble this rank's part of the residual at the functions' present values.

        It is zero in the Dirichlet rows.
        """
        parts = self._residual_parts
        for number, (part, fixed) in enumerate(zip(parts, self._fixed_dofs, strict=True)):
            self._assemble(number, part.array)
            part.array[fixed] = 0
            part.scatter_reverse(InsertMode.add)
        owned = self._owned([part.array for part in parts])
        return self._ties.restricted(owned) if self._ties else owned

    def unconstrained_residual(self, number: int) -> Floats:
        """Return one function's residual over this rank's cells, with its Dirichlet and tied rows.

        Those rows hold the reactions, such as the flux out through an end where a field is fixed.
        """
        array = np.empty(len(self._unknowns[number].x.array))
        self._assemble(number, array)
        return array
