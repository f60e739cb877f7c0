"""A quick estimate of what a training would explain, for when there is none."""

from dataclasses import replace

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.parallel import one_blas_thread
from dwimaps.core.prior import Prior
from dwimaps.estimators.posterior.basis import principal_basis
from dwimaps.estimators.posterior.features import Features
from dwimaps.estimators.posterior.recipe import Recipe
from dwimaps.estimators.posterior.store import Errors, explained_share
from dwimaps.estimators.posterior.training import examples
from dwimaps.estimators.posterior.voxels import VoxelSource
from dwimaps.models.model import S0

_VOXELS = 2400
_MOST_SAMPLES = 2_000_000
_HELD_OUT_EVERY = 4
_UNITS = 200
_RIDGE = 0.3


def estimated_errors(recipe: Recipe, snr: float) -> Errors:
    """For each target but S0, "rmse", "rmse_of_guessing" and "explained" at this SNR.

    A linear fit to random features of a few voxels stands in for the networks, and a formula for
    any packs. It takes a hundredth of the time, and tends to explain a little less.
    """
    scanner = replace(recipe.scanner, snr=Prior(snr, snr), real_share=0, filtered_share=0)
    recipe = replace(recipe, scanner=scanner)
    # On a busy machine, BLAS's threads wait for each other many times longer than they work.
    with one_blas_thread():
        source = VoxelSource(recipe)
        features = Features(source.acquisition, principal_basis(recipe, with_slopes=False))
        voxels = min(_VOXELS, max(800, _MOST_SAMPLES // len(source.acquisition)))
        inputs, targets, _ = examples(recipe, source, features, voxels, 1)
        design = _random_features(inputs[:, 2:], np.random.default_rng(recipe.seed))
        found = dict(zip(recipe.targets, _held_out_errors(design, targets), strict=True))
    del found[S0.name]
    return found


def _random_features(inputs: Array, random: np.random.Generator) -> Array:
    inputs = (inputs - inputs.mean(axis=0)) / np.maximum(inputs.std(axis=0), 1e-3)
    # The first features, those of the mean over directions, carry the most.
    weights = random.standard_normal((inputs.shape[1], _UNITS))
    weights /= np.sqrt(1 + np.arange(len(weights)))[:, None] * 3
    hidden = np.tanh(inputs @ weights + random.standard_normal(_UNITS))
    return np.column_stack([np.ones(len(inputs)), inputs, hidden])


def _held_out_errors(design: Array, targets: Array) -> list[dict[str, float]]:
    """Of each column of targets, over the rows in which it is not NaN."""
    is_held_out, errors = np.arange(len(design)) % _HELD_OUT_EVERY == 0, []
    inverses: dict[bytes, Array] = {}
    for truth in targets.T:
        seen, tested = (np.isfinite(truth) & part for part in (~is_held_out, is_held_out))
        if (key := seen.tobytes()) not in inverses:
            normal = design[seen].T @ design[seen] + _RIDGE * np.eye(design.shape[1])
            inverses[key] = np.linalg.inv(normal)
        predicted = design[tested] @ (inverses[key] @ (truth[seen] @ design[seen]))
        guessing = float(truth[tested].std())
        rmse = min(float(np.sqrt(np.mean((predicted - truth[tested]) ** 2))), guessing)
        explained = explained_share(rmse, guessing)
        errors.append({"rmse": rmse, "rmse_of_guessing": guessing, "explained": explained})
    return errors
