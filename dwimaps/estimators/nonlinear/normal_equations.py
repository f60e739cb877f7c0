"""The damped normal equations of one step, solved by code that is written out for their size.

For so few unknowns, loops would cost several times their arithmetic.
"""

from functools import cache

import numpy as np

from dwimaps.compiler.expression import Expression, where
from dwimaps.compiler.kernel import Kernel, scalar_kernel

Vector = list[Expression]
Triangle = list[Vector]


@cache
def step_kernel(size: int) -> Kernel:
    """It reads a cost kernel's sums, and then for each unknown in turn its damping, its step if it
    is pinned and else 0, and 0 if it is pinned and else 1.

    It writes the fall in cost that the step promises, the step, and the packed matrix as
    `cholesky.factorize` leaves it. Where that is not positive definite, the fall is NaN.
    """
    slots = (Expression("state", detail=k) for k in range(1, 1 + size * (size + 9) // 2))
    gradient = [next(slots) for _ in range(size)]
    hessian = [[next(slots) for _ in range(row + 1)] for row in range(size)]
    damping, held, free = ([next(slots) for _ in range(size)] for _ in range(3))
    matrix, right = [], []
    for row, elements in enumerate(hessian):
        beside = [x * free[row] * free[column] for column, x in enumerate(elements[:row])]
        matrix.append([*beside, where(free[row] > 0, elements[row] + damping[row], 1)])
        pull = -gradient[row] - _dot(_row(hessian, row), held)
        right.append(where(free[row] > 0, pull, held[row]))
    factor = _factorized(matrix)
    step = _solved(factor, right)
    slopes = [2 * gradient[row] + _dot(_row(hessian, row), step) for row in range(size)]
    return scalar_kernel([-_dot(slopes, step), *step, *(x for row in factor for x in row)])


def _row(symmetric: Triangle, row: int) -> Vector:
    return symmetric[row] + [below[row] for below in symmetric[row + 1 :]]


def _dot(one: Vector, other: Vector) -> Expression:
    """Over the length of the shorter."""
    return sum((x * y for x, y in zip(one, other, strict=False)), Expression("number", detail=0.0))


def _factorized(matrix: Triangle) -> Triangle:
    """L of L Lᵀ, with its diagonal inverted."""
    factor: Triangle = []
    for *beside, diagonal in matrix:
        row: Vector = []
        for element, above in zip(beside, factor, strict=True):
            row.append((element - _dot(row, above)) * above[-1])
        rest = diagonal - _dot(row, row)
        factor.append([*row, where(rest > 0, rest, np.nan) ** -0.5])
    return factor


def _solved(factor: Triangle, right: Vector) -> Vector:
    values: Vector = []
    for row, element in zip(factor, right, strict=True):
        values.append((element - _dot(values, row)) * row[-1])
    for k, row in reversed(list(enumerate(factor))):
        values[k] *= row[-1]
        values[:k] = [x - y * values[k] for x, y in zip(values[:k], row, strict=False)]
    return values
