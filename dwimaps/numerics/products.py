"""Products of small matrices within a kernel, where BLAS would bring in numba's runtime.

Each works on a few rows at once, so that what is loaded is used several times.
"""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper

Four = tuple[float, float, float, float]
_ZEROS = (0.0, 0.0, 0.0, 0.0)
_LINE = 8  # doubles in a cache line


def aligned(matrix: Array) -> Array:
    """A float64 copy whose rows are padded with zeros, so that each starts on a cache line.

    A vector that straddles two lines takes twice as long to load.
    """
    rows, columns = len(matrix), -(-matrix.shape[1] // _LINE) * _LINE
    room = np.zeros(rows * columns + _LINE)
    start = -room.ctypes.data // room.itemsize % _LINE
    copy = room[start : start + rows * columns].reshape(rows, columns)
    copy[:, : matrix.shape[1]] = matrix
    return copy


@helper
def row_products(left: Array, right: Array, out: Array) -> None:
    """out = left · rightᵀ, for (K, N) and (M, N) with M a multiple of four."""
    for top in range(0, len(left), 3):
        middle, bottom = min(top + 1, len(left) - 1), min(top + 2, len(left) - 1)
        for j in range(0, len(right), 4):
            first = second = third = _ZEROS
            for k in range(left.shape[1]):
                values = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                first = _plus(first, left[top, k], values)
                second = _plus(second, left[middle, k], values)
                third = _plus(third, left[bottom, k], values)
            for k in range(4):
                out[top, j + k], out[middle, j + k] = first[k], second[k]
                out[bottom, j + k] = third[k]


@helper
def _plus(sums: Four, factor: float, values: Four) -> Four:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


@helper
def weighted_rows(weights: Array, rows: Array, out: Array) -> None:
    """out = weightsᵀ · rows, for (K, M) and (K, N)."""
    for j in range(len(out)):
        total = out[j]
        total[:] = 0
        for i in range(0, len(rows), 8):
            first, second = _weights_from(weights, i, j), _weights_from(weights, i + 4, j)
            for k in range(len(total)):
                total[k] += _sum_from(rows, i, k, first) + _sum_from(rows, i + 4, k, second)


@helper
def _weights_from(weights: Array, i: int, j: int) -> Four:
    """Down a column, and 0 beyond its end."""
    return (
        weights[i, j] if i < len(weights) else 0.0,
        weights[i + 1, j] if i + 1 < len(weights) else 0.0,
        weights[i + 2, j] if i + 2 < len(weights) else 0.0,
        weights[i + 3, j] if i + 3 < len(weights) else 0.0,
    )


@helper
def _sum_from(rows: Array, i: int, k: int, weights: Four) -> float:
    last = len(rows) - 1
    upper = weights[0] * rows[min(i, last), k] + weights[1] * rows[min(i + 1, last), k]
    return upper + weights[2] * rows[min(i + 2, last), k] + weights[3] * rows[min(i + 3, last), k]
