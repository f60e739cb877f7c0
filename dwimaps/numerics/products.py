"""Products of small matrices within a kernel, where BLAS would bring in numba's runtime.

Each works on a few rows at once, so that what is loaded is used several times.
"""

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper

Four = tuple[float, float, float, float]
_ZEROS = (0.0, 0.0, 0.0, 0.0)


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
    whole = len(rows) - len(rows) % 3
    for j in range(len(out)):
        total = out[j]
        total[:] = 0
        for i in range(0, whole, 3):
            a, b, c = weights[i, j], weights[i + 1, j], weights[i + 2, j]
            first, second, third = rows[i], rows[i + 1], rows[i + 2]
            for k in range(len(total)):
                total[k] += a * first[k] + b * second[k] + c * third[k]
        for i in range(whole, len(rows)):
            a, first = weights[i, j], rows[i]
            for k in range(len(total)):
                total[k] += a * first[k]
