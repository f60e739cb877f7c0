"""Small symmetric positive definite systems, with the lower triangle packed row by row."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper


@helper
def packed(row: int, column: int) -> int:
    """Where element (row, column), with column ≤ row, lies in a packed triangle."""
    return ((row * (row + 1)) >> 1) + column


@helper
def factorize(matrix: Array, size: int) -> bool:
    """Replace a packed matrix by L of L Lᵀ, with its diagonal inverted. False if singular."""
    for row in range(size):
        start = packed(row, 0)
        for column in range(row + 1):
            other = packed(column, 0)
            total = matrix[start + column]
            for k in range(column):
                total -= matrix[start + k] * matrix[other + k]
            if column < row:
                matrix[start + column] = total * matrix[other + column]
            elif total > 0:
                matrix[start + row] = 1 / np.sqrt(total)
            else:
                return False
    return True


@helper
def solve_lower(factor: Array, vector: Array, size: int) -> None:
    """Replace the (size,) `vector` by L⁻¹ vector."""
    for row in range(size):
        start = packed(row, 0)
        total = vector[row]
        for k in range(row):
            total -= factor[start + k] * vector[k]
        vector[row] = total * factor[start + row]


@helper
def solve_upper(factor: Array, vector: Array, size: int) -> None:
    """Replace the (size,) `vector` by L⁻ᵀ vector."""
    for row in range(size - 1, -1, -1):
        start = packed(row, 0)
        value = vector[row] * factor[start + row]
        vector[row] = value
        for k in range(row):
            vector[k] -= factor[start + k] * value


@helper
def solve(factor: Array, vector: Array, size: int) -> None:
    """Replace the (size,) `vector` by (L Lᵀ)⁻¹ vector."""
    solve_lower(factor, vector, size)
    solve_upper(factor, vector, size)
