"""What a term is: the interface between a piece of physics and the solver. No FEniCS import.

`term` has the public `Term`. `model_term` has `ModelTerm`, the one kind of term that the solver
sees, and `user_term` makes one of those from a `Term`. The package's own terms are in `physics`.
"""
