"""Cholesky solves for a block of voxels at once. The voxel is the last axis, so loops vectorise."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper
from dwimaps.numerics.cholesky import packed

_RIDGE = 1e-13


@helper
def factorize(normal: Array, pivots: Array) -> None:
    """`cholesky.factorize` for a block. `pivots` gets the share of each diagonal that is left."""
    for row in range(len(pivots)):
        diagonal, pivot = normal[packed(row, row)], pivots[row]
        for voxel in range(len(pivot)):
            pivot[voxel] = diagonal[voxel]
        for column in range(row + 1):
            element = normal[packed(row, column)]
            left, right = normal[packed(row, 0) :], normal[packed(column, 0) :]
            _subtract_products(element, left, right, column)
            if column < row:
                _scale(element, normal[packed(column, column)])
        for voxel in range(len(pivot)):
            remainder = max(diagonal[voxel], 0.0) + _RIDGE * pivot[voxel]
            diagonal[voxel], pivot[voxel] = 1 / np.sqrt(remainder), remainder / pivot[voxel]


@helper
def solve(factor: Array, vectors: Array) -> None:
    """`cholesky.solve` for a block."""
    for row in range(len(vectors)):
        _subtract_products(vectors[row], factor[packed(row, 0) :], vectors, row)
        _scale(vectors[row], factor[packed(row, row)])
    for row in range(len(vectors) - 1, -1, -1):
        _scale(vectors[row], factor[packed(row, row)])
        for k in range(row):
            _subtract_product(vectors[k], factor[packed(row, k)], vectors[row])


@helper
def _subtract_products(target: Array, left: Array, right: Array, count: int) -> None:
    """Those of the first rows. Taking four at once spares most of the loads and stores."""
    whole = count - count % 4
    for k in range(0, whole, 4):
        a, b = left[k:], right[k:]
        for voxel in range(len(target)):
            first_two = a[0, voxel] * b[0, voxel] + a[1, voxel] * b[1, voxel]
            target[voxel] -= first_two + a[2, voxel] * b[2, voxel] + a[3, voxel] * b[3, voxel]
    for k in range(whole, count):
        _subtract_product(target, left[k], right[k])


@helper
def _subtract_product(target: Array, left: Array, right: Array) -> None:
    for voxel in range(len(target)):
        target[voxel] -= left[voxel] * right[voxel]


@helper
def _scale(target: Array, factor: Array) -> None:
    for voxel in range(len(target)):
        target[voxel] *= factor[voxel]
