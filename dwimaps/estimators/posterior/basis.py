"""The principal curves of a prior's signals, and the linear model of a scan that they make.

A signal over its baseline is written as a sum of radial functions, which vary with b and timing,
times spherical harmonics of degree 0 to 6. The radial functions are the principal components of
the prior's own signals, so shells are pooled and a grid needs none.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import from_record, to_record
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.estimators.posterior.recipe import Recipe
from dwimaps.estimators.posterior.scanner import typical_gain
from dwimaps.estimators.posterior.voxels import VoxelSource
from dwimaps.numerics.legendre import harmonics

_VOXELS = 800
_SNR = 50.0
_MOST_RADIAL = (16, 6, 3, 2)  # for the degrees 0, 2, 4 and 6
_FAINTEST = 0.15  # of the noise
_STEP = 0.02  # in ln b


class Curves(NamedTuple):
    """Functions of the volume.

    Attributes:
        mean: (N,) of the signal.
        radial: for degree 0, and where fibres may turn also 2, 4 and 6: (functions, N), each as
            large as its share of the prior's variation.
    """

    mean: Array
    radial: list[Array]

    def design(self, vectors: Array | None) -> Array:
        """(N, coefficients) each radial function times each harmonic of the (N, 3) vectors."""
        columns = [self.radial[0].T]
        for term, functions in enumerate(self.radial[1:], 1):
            assert vectors is not None
            angular = harmonics(vectors, 2 * term) * np.any(vectors, 1, keepdims=True)
            columns.append((functions.T[:, :, None] * angular[:, None]).reshape(len(angular), -1))
        return np.hstack(columns)


class Basis(NamedTuple):
    """The prior's signals in brief.

    Attributes:
        slopes: the curves' derivatives by ln b.
        noise: (N,) the typical noise of each volume, over the baseline.
    """

    curves: Curves
    slopes: Curves
    noise: Array

    def of_volumes(self, volumes: Array) -> "Basis":
        """For a table whose volumes stand at these (N,) indices."""
        curves, slopes = (
            Curves(own.mean[volumes], [functions[:, volumes] for functions in own.radial])
            for own in (self.curves, self.slopes)
        )
        return Basis(curves, slopes, self.noise[volumes])

    def shifted(self, log_ratios: Array) -> "Basis":
        """For b-values that are higher by these (N,) small logarithms."""
        pairs = zip(self.curves.radial, self.slopes.radial, strict=True)
        radial = [functions + slopes * log_ratios for functions, slopes in pairs]
        return self._replace(
            curves=Curves(self.curves.mean + self.slopes.mean * log_ratios, radial)
        )


def principal_basis(recipe: Recipe, with_slopes: bool = True) -> Basis:
    """On the recipe's nominal protocol. It does not depend on the seed."""
    nominal = recipe.protocol.acquisition

    def series_at(log_ratio: float) -> Array:
        table = from_record(to_record(nominal) | {"bvals": nominal.bvals * np.exp(log_ratio)})
        return VoxelSource(recipe, table).series(_VOXELS, np.random.default_rng(0))

    series, noise = series_at(0.0), 1 / (_SNR * typical_gain(nominal))
    if not np.isfinite(series).all():
        raise InputError(
            f"{recipe.model.name} cannot be trained: its signal is not finite everywhere in its "
            "prior. Narrow the ranges with --bounds, or mend the compartment's formula."
        )
    changes = (series_at(_STEP) - series_at(-_STEP)) / (2 * _STEP) if with_slopes else 0 * series
    curves, slopes = (Curves(x[:, :, 0].mean(axis=0), []) for x in (series, changes))
    series[:, :, 0] -= curves.mean
    for term, most in enumerate(_MOST_RADIAL[: series.shape[2]]):
        size = np.sqrt(len(series) * (4 * term + 1))
        scores, strengths = _principal_scores(series[:, :, term] / noise / size)
        count = int(np.clip(np.sum(strengths > _FAINTEST * np.sqrt(4 * term + 1)), 1, most))
        # With this sign, the first function of degree 2 has its largest coefficient on the fibre.
        skew = np.sum(scores[:, :count] ** (1 if term else 3), axis=0)
        weights = (scores[:, :count] * np.where(skew < 0, -1, 1)).T / size
        curves.radial.append(weights @ series[:, :, term])
        slopes.radial.append(weights @ changes[:, :, term])
    return Basis(curves, slopes, noise)


def _principal_scores(table: Array) -> tuple[Array, Array]:
    """The left singular vectors and values. A shell's volumes are equal, so one stands for all."""
    firsts = np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))
    counts = np.diff(firsts, append=table.shape[1])
    scores, strengths, _ = np.linalg.svd(table[:, firsts] * np.sqrt(counts), full_matrices=False)
    return scores, strengths
