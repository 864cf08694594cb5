"""Any membrane to first order in its couplings, about its state at rest."""
