"""Samples in the order and the unit that kernels read them in."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, kernel
from dwimaps.fitting.formula.expression import Expression
from dwimaps.fitting.formula.kernel import SAMPLE_ROWS
from dwimaps.fitting.formula.layout import LANES, Layout
from dwimaps.fitting.samples import Samples

_MEASURED, _WEIGHT, _GAIN = range(SAMPLE_ROWS)
MEASURED, WEIGHT, GAIN = (Expression("samples", detail=row) for row in range(SAMPLE_ROWS))


class Packed(NamedTuple):
    """Samples for kernels, one row a voxel.

    Attributes:
        blocks: (voxels, blocks × SAMPLE_ROWS × LANES), in units of `scale`.
        scale: the voxel's largest sample, unless all voxels share one.
        used: how many samples are used.
        informative: how many of them are not baselines; 0 if no sample is positive.
    """

    blocks: Array
    scale: Array
    used: Array
    informative: Array
    sigma: Array | None


def pack(layout: Layout, samples: Samples, baselines: Array, scale: float | None) -> Packed:
    """Pack samples whose volumes are those of `layout`; `baselines` is (N,)."""
    voxels = len(samples)
    blocks = np.zeros((voxels, layout.volumes.size * SAMPLE_ROWS))
    scales, counts = np.full(voxels, scale or 0.0), np.zeros((2, voxels))
    block, lane = np.divmod(layout.slots, LANES)
    places = (block * SAMPLE_ROWS * LANES + lane).astype(np.uint64)
    weighted = 1.0 - baselines
    _pack_all(
        samples.measured, samples.weight, samples.gain, places, weighted, blocks, scales, counts
    )
    return Packed(blocks, scales, counts[0], counts[1], samples.sigma)


def unpack(layout: Layout, packed: Packed) -> tuple[Array, Array]:
    """The (voxels, N) weights and gains, both 0 where a sample is left out."""
    rows = packed.blocks.reshape(len(packed.blocks), -1, SAMPLE_ROWS, LANES)
    block, lane = np.divmod(layout.slots, LANES)
    return rows[:, block, _WEIGHT, lane], rows[:, block, _GAIN, lane]


@kernel
def _pack_all(
    measured: Array,
    weight: Array,
    gain: Array,
    places: Array,
    weighted: Array,
    blocks: Array,
    scales: Array,
    counts: Array,
) -> None:
    for voxel in range(len(measured)):
        weights, gains = weight[min(voxel, len(weight) - 1)], gain[min(voxel, len(gain) - 1)]
        largest, counts[0, voxel], informative = _survey(measured[voxel], weights, weighted)
        counts[1, voxel] = informative if largest > 0 else 0
        if scales[voxel] == 0:
            scales[voxel] = largest if largest > 0 else 1.0
        _pack_one(measured[voxel], weights, gains, places, 1 / scales[voxel], blocks[voxel])


@helper
def _survey(samples: Array, weights: Array, weighted: Array) -> tuple[float, float, float]:
    largest, count, informative = 0.0, 0.0, 0.0
    for k in range(len(samples)):
        if weights[k] > 0 and abs(samples[k]) < np.inf:
            largest = max(largest, samples[k])
            count += 1
            informative += weighted[k]
    return largest, count, informative


@helper
def _pack_one(
    samples: Array, weights: Array, gains: Array, places: Array, unit: float, row: Array
) -> None:
    measured_row, weight_row, gain_row = (
        row[_MEASURED * LANES :],
        row[_WEIGHT * LANES :],
        row[_GAIN * LANES :],
    )
    for k in range(len(samples)):
        if weights[k] > 0 and abs(samples[k]) < np.inf:
            measured_row[places[k]] = samples[k] * unit
            weight_row[places[k]] = weights[k]
            gain_row[places[k]] = gains[k]
