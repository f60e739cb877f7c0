"""The gradual change of the signal during a scan (Vos et al., MRM 2017)."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.shells import label_rows
from dwimaps.preprocess.baselines import Baselines

LINE_BASELINES, _PARABOLA_BASELINES = 4, 6
_DROPPED = 0.75  # of the median baseline
_WIDEST_ERROR = 4.0  # of the curve anywhere in the scan, over that of one baseline
_LEAST_COVER = 0.4  # of the scan's length
_PASSES = 3


class Drift(NamedTuple):
    """A curve through the baselines.

    Attributes:
        curve: (N,) each volume's signal over that at the first volume.
        degree: 1 for a line, 2 for a parabola.
        baseline_count: how many it was fitted to.
        observed: the largest change of the curve between baselines of one run and TE.
        error: the largest standard error along the curve.
        freedom: the degrees of freedom of that error.
    """

    curve: Array
    degree: int
    baseline_count: int
    observed: float
    error: float
    freedom: int

    @property
    def change(self) -> float:
        """From the curve's earlier extreme to its later one, as a signed share."""
        early, late = sorted((self.curve.argmin(), self.curve.argmax()))
        return float(self.curve[late] / self.curve[early] - 1)


def fit_drift(baselines: Baselines, numbers: Array, runs: Array) -> Drift | None:
    """A line through four baselines or a parabola through six; None if they do not span the scan.

    Each run and TE has a level of its own, which takes one more baseline. `numbers` are the (N,)
    volumes' places in the scan, and `runs` their (N,) labels.
    """
    if len(baselines.volumes) < LINE_BASELINES:
        return None
    groups = label_rows(runs[baselines.volumes], baselines.echoes)
    medians = np.array([np.median(baselines.means[groups == g]) for g in np.unique(groups)])
    relative = baselines.means / medians[groups]
    kept = relative > _DROPPED
    times = (numbers - numbers[0]) / np.ptp(numbers)
    if _covered(times, baselines.volumes[kept], groups[kept]) < _LEAST_COVER:
        return None
    for degree, fewest in ((2, _PARABOLA_BASELINES), (1, LINE_BASELINES)):
        if kept.sum() - groups.max() >= fewest:
            powers = times[:, None] ** np.arange(1, degree + 1)
            drift = _fit(relative[kept], groups[kept], powers[baselines.volumes[kept]], powers)
            if drift is not None:
                return drift
    return None


def _covered(times: Array, volumes: Array, groups: Array) -> float:
    """The share of the scan that lies between two baselines which can be compared."""
    between = np.zeros(len(times) - 1, bool)
    for group in np.unique(groups):
        own = volumes[groups == group]
        between[own[0] : own[-1]] = True
    return float(np.diff(times)[between].sum())


def _fit(means: Array, groups: Array, powers: Array, all_powers: Array) -> Drift | None:
    """Least squares for means = level[group] × (1 + powers · terms)."""
    degree = powers.shape[1]
    design = np.column_stack([powers, groups[:, None] == np.unique(groups)])
    solver = np.linalg.pinv(design)
    reach = np.linalg.norm(all_powers @ solver[:degree], axis=1).max()
    if reach > _WIDEST_ERROR:
        return None
    for _ in range(_PASSES):
        levels = (solver @ means)[degree:]
        if levels.min() <= 0:
            return None
        means = means / levels[groups]
    fitted = solver @ means
    curve = 1 + all_powers @ fitted[:degree]
    freedom = len(means) - len(fitted)
    error = reach * np.linalg.norm(means - design @ fitted) / np.sqrt(freedom)
    observed = max(np.ptp(powers[groups == group] @ fitted[:degree]) for group in np.unique(groups))
    if curve.min() <= 0:
        return None
    return Drift(curve, degree, len(means), float(observed), float(error), freedom)
