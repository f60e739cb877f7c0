"""Samples in the order and the unit that kernels read them in."""

from typing import NamedTuple

import numpy as np

from dwimaps.compiler.expression import Expression
from dwimaps.compiler.kernel import SAMPLE_ROWS
from dwimaps.compiler.layout import LANES, Layout
from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.estimators.samples import Samples

_MEASURED, _WEIGHT, _GAIN = range(SAMPLE_ROWS)
MEASURED, WEIGHT, GAIN = (Expression("samples", detail=row) for row in range(SAMPLE_ROWS))


class Packed(NamedTuple):
    """Samples for kernels, one row a voxel.

    Attributes:
        blocks: (voxels, blocks × SAMPLE_ROWS × LANES), in units of `scale`.
        scale: about the size of the voxel's larger samples, unless all voxels share one.
        used: how many samples are used.
        informative: how many of them are not baselines; 0 if no sample is positive.
        gradient_maps: (voxels, 3, 3) I + L, where the gradients are not linear.
    """

    blocks: Array
    scale: Array
    used: Array
    informative: Array
    sigma: Array | None
    gradient_maps: Array | None = None


class _Places(NamedTuple):
    """Each slot's volume and whether it is no padding; each volume's being weighted."""

    volumes: Array
    real: Array
    weighted: Array


def pack(layout: Layout, samples: Samples, baselines: Array, scale: float | None) -> Packed:
    """Pack samples whose volumes are those of `layout`; `baselines` is (N,)."""
    voxels = len(samples)
    blocks = np.empty((voxels, len(layout.volumes), SAMPLE_ROWS, LANES))
    scales, counts = np.full(voxels, scale or 0.0), np.zeros((2, voxels))
    real = np.zeros(layout.volumes.shape)
    real.flat[layout.slots] = 1
    places = _Places(layout.volumes.astype(np.uint64), real, 1.0 - baselines)
    _pack_all(samples.measured, samples.weight, samples.gain, places, blocks, scales, counts)
    return Packed(blocks.reshape(voxels, -1), scales, counts[0], counts[1], samples.sigma)


def unpack(layout: Layout, packed: Packed) -> tuple[Array, Array]:
    """The (voxels, N) weights and gains, both 0 where a sample is left out."""
    rows = packed.blocks.reshape(len(packed.blocks), -1, SAMPLE_ROWS, LANES)
    block, lane = np.divmod(layout.slots, LANES)
    return rows[:, block, _WEIGHT, lane], rows[:, block, _GAIN, lane]


@plain_kernel
def _pack_all(
    measured: Array,
    weight: Array,
    gain: Array,
    places: _Places,
    blocks: Array,
    scales: Array,
    counts: Array,
) -> None:
    for voxel in range(len(measured)):
        weights, gains = weight[min(voxel, len(weight) - 1)], gain[min(voxel, len(gain) - 1)]
        size, counts[0, voxel], informative = _survey(measured[voxel], weights, places.weighted)
        counts[1, voxel] = informative if size > 0 else 0
        if scales[voxel] == 0:
            scales[voxel] = size if size > 0 else 1.0
        _pack_one(measured[voxel], weights, gains, places, 1 / scales[voxel], blocks[voxel])


@helper
def _survey(samples: Array, weights: Array, weighted: Array) -> tuple[float, float, float]:
    """A mean that favours the large samples stands in for their maximum, as it vectorises."""
    squares, cubes, count, informative = 0.0, 0.0, 0.0, 0.0
    for k in range(len(samples)):
        used = (weights[k] > 0) & (abs(samples[k]) < np.inf)
        positive = np.float64(samples[k]) if used & (samples[k] > 0) else 0.0
        squares += positive * positive
        cubes += positive * positive * positive
        count += used
        informative += used * weighted[k]
    return cubes / squares, count, informative


@helper
def _pack_one(
    samples: Array, weights: Array, gains: Array, places: _Places, unit: float, blocks: Array
) -> None:
    for block in range(len(blocks)):
        for lane in range(LANES):
            k = places.volumes[block, lane]
            sample, weight, gain = samples[k], weights[k] * places.real[block, lane], gains[k]
            used = (weight > 0) & (abs(sample) < np.inf)
            blocks[block, _MEASURED, lane] = sample * unit if used else 0.0
            blocks[block, _WEIGHT, lane] = weight if used else 0.0
            blocks[block, _GAIN, lane] = gain if used else 0.0
