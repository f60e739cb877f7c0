"""Diffusion kurtosis imaging: the model, its maps, and the constrained fit."""
