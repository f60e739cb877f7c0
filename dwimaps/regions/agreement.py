"""How well a registered template fits a scan, and what to tell the user of that.

The limits lie between what real heads gave (whole, tilted, cut short and with a lesion) and what
the same heads gave with a wrong orientation in their header. docs/regions.md has both.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.notice import Notice, warning
from dwimaps.regions.transform import Transform
from dwimaps.report.wording import listed, listed_briefly

_WHITE_PERCENTILE = 75
_REFUSED_OVERLAP, _WARNED_OVERLAP = 0.56, 0.65
_MOST_DISTORTION = 1.3
_MOST_STRAINED, _STRAIN = 0.02, 3.0
_LEAST_CONTRAST = 0.65
_FEWEST_VOXELS = 5
_LEAST_COVERED = 0.75
_MOST_NAMED = 6
_LOOK = "Look at the picture of the registration before you use these values."


@dataclass(frozen=True)
class Agreement:
    """The first two are taken away from the brain's edge, where a scan's FA is mostly noise.

    Attributes:
        overlap: Dice's coefficient of the two images' white matter, which is the quarter of the
            voxels with the highest FA. Chance gives 0.25.
        correlation: of the two images' FA.
        distortion: the affine's largest stretch over its smallest.
        strained: the share of voxels that the warp shrinks or swells over threefold, or folds.
    """

    overlap: float
    correlation: float
    distortion: float
    strained: float

    def __str__(self) -> str:
        return (
            f"white matter overlaps by {self.overlap:.2f}, FA correlates by "
            f"{self.correlation:.2f}, the affine distorts by {self.distortion:.2f}, and "
            f"{self.strained:.1%} of the warp is strained"
        )

    @property
    def has_failed(self) -> bool:
        return self.overlap < _REFUSED_OVERLAP

    def doubts(self) -> list[Notice]:
        """Warnings about the registration as a whole."""
        findings = {
            f"white matter overlaps by only {self.overlap:.2f}": self.overlap < _WARNED_OVERLAP,
            f"it stretches the template {self.distortion:.2f} times more one way than another": (
                self.distortion > _MOST_DISTORTION
            ),
            f"{self.strained:.0%} of the warp is strained": self.strained > _MOST_STRAINED,
        }
        found = [text for text, holds in findings.items() if holds]
        return [warning(f"The registration is doubtful: {listed(found)}.", _LOOK)] if found else []


def measure(scan: Array, template: Array, transform: Transform) -> Agreement:
    """From (N,) the scan's FA in the brain's interior, and the registered template's there."""
    overlap = correlation = 0.0
    if len(scan) and np.ptp(scan) and np.ptp(template):
        ours, theirs = is_white(scan), is_white(template)
        overlap = 2 * np.sum(ours & theirs) / max(ours.sum() + theirs.sum(), 1)
        correlation = np.corrcoef(scan, template)[0, 1]
    stretches, ratios = transform.stretches(), transform.volume_ratios()
    strained = np.mean((ratios < 1 / _STRAIN) | (ratios > _STRAIN))
    found = (overlap, correlation, stretches.max() / stretches.min(), strained)
    return Agreement(*(round(float(value), 4) for value in found))


def is_white(fa: Array) -> Array:
    """(N,) which of a brain's voxels count as white matter."""
    return fa > np.percentile(fa, _WHITE_PERCENTILE)


def faint_regions(
    scan: Array, template: Array, labels: Array, names: Mapping[int, str]
) -> list[Notice]:
    """A warning of white regions in which the scan lacks the template's FA.

    All three arrays are (N,), over the voxels that are in the brain of both.
    """
    white = is_white(template)
    usual = np.median(scan[white] / template[white])
    found, groups, counts = np.unique(labels[white], return_inverse=True, return_counts=True)
    contrasts = np.bincount(groups, scan[white]) / np.bincount(groups, template[white])
    is_faint = (found != 0) & (counts >= _FEWEST_VOXELS) & (contrasts < _LEAST_CONTRAST * usual)
    if not is_faint.any():
        return []
    finding = f"FA is far below the template's in {_named(found[is_faint], names)}."
    return [warning(finding, _LOOK, "That is a lesion, or the label has missed its tract.")]


def cut_regions(labels: Array, is_covered: Array, names: Mapping[int, str]) -> list[Notice]:
    """A warning of regions that the scan lacks much of, from (N,) voxels of the template's."""
    found, groups, counts = np.unique(labels, return_inverse=True, return_counts=True)
    is_cut = np.bincount(groups, is_covered) / counts < _LEAST_COVERED
    if not is_cut.any():
        return []
    return [
        warning(
            f"Over {1 - _LEAST_COVERED:.0%} of {_named(found[is_cut], names)} lies outside the "
            "fitted voxels.",
            "Check the scan's field of view and its mask.",
            "The table describes only the part that is inside.",
        )
    ]


def _named(labels: Array, names: Mapping[int, str]) -> str:
    texts = [names.get(label) or f"label {label}" for label in labels.tolist()]
    return listed_briefly(texts, _MOST_NAMED)
