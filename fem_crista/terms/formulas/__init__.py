"""What the pointwise terms compute, found by calling their methods with symbols.

`probe` finds the formulas. `checks` and `dimensions` refuse unsound ones, and `fingerprint` turns
them into texts by which a resumed run knows its terms again.
"""
