"""Whether a voxel is unlike all that a regressor was trained on, judged by all its features.

In each band of noise, the training's voxels are summed up as a few Gaussian clusters. A voxel is
novel if it lies further from every one, by Mahalanobis's distance, than nearly all of those do.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array

_BAND_EDGES = 1 / np.array([130.0, 65.0, 38.0, 22.0, 11.0])  # of the noise over the baseline
_CLUSTERS, _ROUNDS = 16, 4
_MOST_VOXELS, _VOXELS_A_FEATURE = 16_000, 20
_USUAL = 0.998  # the quantile of the training's own squared distances
_MARGIN = 1.3  # The networks still hold a little way beyond those.
# Of each feature's spread over the prior. No real scan follows its simulation more closely.
_ALLOWANCE = 0.04


class Clusters(NamedTuple):
    """The voxels of one band.

    Attributes:
        whitening, offsets: (F, clusters·F) and (clusters·F,), which take a voxel's features to its
            standard scores in each cluster.
        reach: the largest usual sum of their squares, in the nearest cluster.
    """

    whitening: Array
    offsets: Array
    reach: float

    def squared_distances(self, inputs: Array) -> Array:
        """(voxels, clusters)."""
        scores = inputs @ self.whitening
        scores -= self.offsets
        scores = scores.reshape(len(inputs), -1, inputs.shape[1])
        return np.einsum("vkf,vkf->vk", scores, scores)


def find_clusters(inputs: Array, noise: Array) -> list[Clusters]:
    """For each band, from (voxels, F) features and the (voxels,) noise over the baseline."""
    bands, random = np.searchsorted(_BAND_EDGES, noise), np.random.default_rng(0)
    allowance = _ALLOWANCE * inputs[bands <= 2].std(axis=0) + 1e-4
    return [
        _clusters_of(
            inputs[random.permutation(np.flatnonzero(bands == k))[:_MOST_VOXELS]], allowance
        )
        for k in range(len(_BAND_EDGES) + 1)
    ]


def is_novel(clusters: list[Clusters], inputs: Array, noise: Array) -> Array:
    """(voxels,) for the same kinds of array."""
    bands, novel = np.searchsorted(_BAND_EDGES, noise), np.zeros(len(inputs), bool)
    for band in np.unique(bands).tolist():
        own = clusters[band]
        novel[bands == band] = own.squared_distances(inputs[bands == band]).min(axis=1) > own.reach
    return novel


def _clusters_of(inputs: Array, allowance: Array) -> Clusters:
    """By expectation and maximisation with hard labels, which is quick and good enough here."""
    fitted, spare = np.split(inputs, [len(inputs) * 3 // 4])
    count = int(np.clip(len(fitted) // (_VOXELS_A_FEATURE * inputs.shape[1]), 1, _CLUSTERS))
    scaled = fitted / (fitted.std(axis=0) + allowance)
    labels = np.argmin(np.sum(scaled[:count] ** 2, axis=1) - 2 * scaled @ scaled[:count].T, axis=1)
    for _ in range(_ROUNDS):
        sizes = np.bincount(labels)
        kept = np.flatnonzero(sizes >= min(3 * inputs.shape[1], sizes.max()))
        clusters, log_volumes = _gaussians([fitted[labels == k] for k in kept], allowance)
        costs = clusters.squared_distances(fitted) / 2 + log_volumes - np.log(sizes[kept])
        labels = costs.argmin(axis=1)
    distances = clusters.squared_distances(spare).min(axis=1)
    return clusters._replace(reach=float(_MARGIN * np.quantile(distances, _USUAL)))


def _gaussians(groups: list[Array], allowance: Array) -> tuple[Clusters, Array]:
    """A cluster for each (voxels, F) group, and the logarithm of each one's volume."""
    roots = [np.linalg.cholesky(np.cov(own.T) + np.diag(allowance**2)) for own in groups]
    whitening = [np.linalg.inv(root).T for root in roots]
    offsets = [own.mean(axis=0) @ matrix for own, matrix in zip(groups, whitening, strict=True)]
    clusters = Clusters(np.hstack(whitening).astype("f4"), np.hstack(offsets).astype("f4"), np.inf)
    return clusters, np.array([np.log(np.diag(root)).sum() for root in roots])
