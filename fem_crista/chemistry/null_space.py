"""The null space of a matrix of small whole numbers, exactly, by Gauss–Jordan elimination.

An orthonormal basis, as from an SVD, would mix all conserved sums or all cycles together. This
one has a vector for each free column, which a reader can recognise as one sum or one cycle.
"""

from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any

type Vector = dict[Any, Fraction]  # its entries that are not zero, by their column
type NullSpace = dict[Any, Vector]  # for each free column, the vector that is 1 there


def added(vector: Vector, factor: Fraction, other: Vector) -> Vector:
    """Return vector + factor × other, without the entries that have become zero."""
    sums = {key: vector.get(key, 0) + factor * other.get(key, 0) for key in vector | other}
    return {key: Fraction(value) for key, value in sums.items() if value}


def null_space[K: Hashable](rows: Sequence[Mapping[K, int]], columns: Sequence[K]) -> NullSpace:
    """Return a basis of the vectors over `columns` that are orthogonal to all `rows`.

    Pivots are taken as early among the columns as possible, so the free columns are late ones.
    Each vector is zero in the other free columns. Entries of a row in no column are ignored.
    """
    remaining = [{key: Fraction(row[key]) for key in columns if row.get(key)} for row in rows]
    pivots: dict[K, Vector] = {}
    for column in columns:
        row = next((row for row in remaining if column in row), None)
        if row is None:
            continue
        pivot = added({}, 1 / row[column], row)
        remaining = [added(r, -r[column], pivot) if column in r else r for r in remaining]
        pivots = {k: added(r, -r[column], pivot) if column in r else r for k, r in pivots.items()}
        pivots[column] = pivot
    return {
        free: {key: -row[free] for key, row in pivots.items() if free in row} | {free: Fraction(1)}
        for free in columns
        if free not in pivots
    }
