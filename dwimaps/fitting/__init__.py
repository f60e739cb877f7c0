"""The driver and the solvers. Nothing here knows a model by name."""
