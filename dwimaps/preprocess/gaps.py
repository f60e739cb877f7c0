"""Hiding samples that are not finite from methods that would spread them."""

import numpy as np

from dwimaps.core.arrays import Array


def filled(volume: Array) -> Array:
    """The volume with each such sample given its nearest finite neighbour's value, or else 0."""
    from scipy import ndimage

    gaps = ~np.isfinite(volume)
    if not gaps.any():
        return volume
    if gaps.all():
        return np.zeros_like(volume)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return volume[tuple(nearest)]


def with_gaps(cleaned: Array, original: Array) -> Array:
    """The cleaned samples, but for those that were not finite, which stay as they were."""
    return np.where(np.isfinite(original), cleaned, original)


def lost_volumes(table: Array) -> Array:
    """(N,) which volumes of a (voxels, N) table are missing in most voxels that have any sample."""
    finite = np.isfinite(table)
    return 2 * finite.sum(axis=0) < finite.any(axis=1).sum()
