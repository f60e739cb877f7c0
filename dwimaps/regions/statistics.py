"""Weighted statistics of many groups of values at once."""

from typing import Any

import numpy as np

from dwimaps.core.arrays import Array

_QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def describe(values: Array) -> dict[str, Any]:
    """The statistics of the finite values, of any shape, in their unit. The sd is a sample's."""
    values = values.reshape(-1)
    return describe_groups(values, np.ones(len(values)), np.zeros(len(values), int), 1)[0]


def describe_groups(
    values: Array, weights: Array, groups: Array, group_count: int
) -> list[dict[str, Any]]:
    """The weighted statistics of each group's finite values. Equal weights give the usual ones.

    The variance is Σw(x − mean)² / (Σw − Σw²/Σw), which is unbiased for weights of reliability.

    Args:
        values, weights, groups: (N,) each. Groups are numbered from 0, below `group_count`.
    """
    order = np.lexsort((values, groups))
    order = order[np.isfinite(values[order])]
    values, weights, groups = values[order].astype(np.float64), weights[order], groups[order]
    counts = np.bincount(groups, minlength=group_count)

    def total(terms: Array) -> Array:
        return np.bincount(groups, terms, group_count)

    with np.errstate(invalid="ignore", divide="ignore"):
        weight = total(weights)
        mean = total(weights * values) / weight
        squares = total(weights * (values - mean[groups]) ** 2)
        sd = np.where(counts > 1, np.sqrt(squares / (weight - total(weights**2) / weight)), np.nan)
    columns = {"mean": mean, "sd": sd}
    shares = weights / weight[groups]
    for name, level in _QUANTILES.items():
        columns[name] = _quantiles(values, shares, counts, level)
    return [
        {"count": count} | {name: float(f"{column[k]:.7g}") for name, column in columns.items()}
        for k, count in enumerate(counts.tolist())
    ]


def _quantiles(values: Array, weights: Array, counts: Array, level: float) -> Array:
    """One quantile of each run of rising values, where the runs have these lengths.

    Each value stands at the middle of its weight, a run's first at level 0 and its last at 1.
    """
    found, filled = np.full(len(counts), np.nan), counts > 0
    if filled.any():
        places, ends = np.cumsum(weights) - weights / 2, np.cumsum(counts[filled])
        first, last = ends - counts[filled], ends - 1
        wanted = places[first] + level * (places[last] - places[first])
        found[filled] = np.interp(wanted, places, values)
    return found
