"""Parameter estimation: fitting keys of a case to measurements, by nonlinear least squares."""
