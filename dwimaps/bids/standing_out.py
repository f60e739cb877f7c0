"""Which scans differ from the rest of a study, and in what."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dwimaps.bids.outcome import Gathered
from dwimaps.bids.study_values import MapKey, StudyValues
from dwimaps.core.arrays import Array
from dwimaps.core.notice import sentences_of
from dwimaps.report.wording import listed_briefly, number

FEWEST_FOR_VALUES = 5
_FEWEST_FOR_QUALITY = 3
_SD_A_MAD = 1.4826
_LOWEST_LIMIT, _HIGHEST_LIMIT = 3.5, 10.0  # robust standard deviations
_FALSE_MARKS = 0.02  # a scan's chance of one
_MAD_EFFICIENCY = 0.37
_LEAST_DIFFERENCE = 0.05  # of the median
_MOST_NAMED = 3


class Measure(NamedTuple):
    """One of a scan's figures of quality, by its key in the outcome.

    Attributes:
        scale: from the outcome's value to the one shown.
        worse: 1 if higher is worse, and −1 if lower.
        absolute, relative: a difference from the median that is under either does not matter.
    """

    key: str
    title: str
    scale: float
    worse: int
    absolute: float = 0.0
    relative: float = 0.0

    def of(self, scans: Sequence[Gathered]) -> Array:
        """(scans,) as shown, and NaN where a scan has none."""
        return np.array([scan.outcome.get(self.key) for scan in scans], float) * self.scale


MEASURES = (
    Measure("snr", "SNR", 1, -1, relative=0.25),
    Measure("rejected", "rejected samples (%)", 100, 1, absolute=0.5),
    Measure("incomplete", "voxels that lack samples (%)", 100, 1, absolute=5, relative=0.5),
    Measure("overlap", "registration's overlap", 1, -1, absolute=0.05),
)


class OutlyingScans:
    """Making one judges the study. Each array is (scans,) and boolean.

    Attributes:
        quality: by measure, the scans that are far worse than the others.
        regions, profiles: by map and label or tract, the scans whose value is far from the others'.
        suspect: the scans that stand out in quality, registration or protocol.
        reasons: for each scan, a sentence for each way in which it stands out.
    """

    def __init__(self, scans: Sequence[Gathered], values: StudyValues) -> None:
        self.reasons: list[list[str]] = [[] for _ in scans]
        self.quality = {measure: self._judge_quality(measure, scans) for measure in MEASURES}
        self._judge_protocols(scans)
        for reasons, scan in zip(self.reasons, scans, strict=True):
            reasons += [sentences_of(x)[0] for x in (scan.tables.doubts if scan.tables else ())]
        self.suspect = np.array([bool(reasons) for reasons in self.reasons])
        self.regions: dict[tuple[MapKey, int], Array] = {}
        self.profiles: dict[tuple[MapKey, str], Array] = {}
        self._judge_values(values)
        self._find_lacking_tracts(scans, list(values.first_ends))

    def _judge_quality(self, measure: Measure, scans: Sequence[Gathered]) -> Array:
        values = measure.of(scans)
        if np.isfinite(values).sum() < _FEWEST_FOR_QUALITY:
            return np.zeros(len(scans), bool)
        median, sd = _centre_and_spread(values)
        limit = max(_LOWEST_LIMIT * sd, measure.absolute, measure.relative * median)
        is_far = measure.worse * (values - median) > limit
        for place in np.flatnonzero(is_far):
            self.reasons[place].append(
                f"Stands out in {measure.title}: {number(values[place], 3)} against a median of "
                f"{number(median, 3)}."
            )
        return is_far

    def _judge_protocols(self, scans: Sequence[Gathered]) -> None:
        counts = Counter(scan.protocol for scan in scans if scan.protocol)
        usual = max(counts, key=counts.__getitem__, default=None)
        for reasons, scan in zip(self.reasons, scans, strict=True):
            if scan.protocol not in (None, usual):
                reasons.append(f"It is on another protocol ({scan.protocol}).")

    def _judge_values(self, values: StudyValues) -> None:
        tests = sum(map(len, values.regions.values()))
        tests += sum(len(x.parts) for each in values.profiles.values() for x in each.values())
        # For each scan, the maps that stand out by the name of the region or tract.
        found: list[dict[str, list[str]]] = [{} for _ in self.reasons]

        def record(is_far: Array, key: MapKey, where: str) -> Array:
            for place in np.flatnonzero(is_far):
                found[place].setdefault(where, []).append(key.map)
            return is_far

        for key, regions in values.regions.items():
            for label, means in regions.items():
                is_far = far_values(means, tests)
                self.regions[key, label] = record(is_far, key, values.region_names[label])
        for key, tracts in values.profiles.items():
            for tract, spread in tracts.items():
                is_far = np.any([far_values(means, tests) for means in spread.parts], axis=0)
                self.profiles[key, tract] = record(is_far, key, f"the tract {tract}")
        for reasons, own in zip(self.reasons, found, strict=True):
            if own:
                places = [f"{x} ({', '.join(dict.fromkeys(maps))})" for x, maps in own.items()]
                reasons.append(f"Its values stand out in {listed_briefly(places, _MOST_NAMED)}.")

    def _find_lacking_tracts(self, scans: Sequence[Gathered], tracts: list[str]) -> None:
        for reasons, scan in zip(self.reasons, scans, strict=True):
            if scan.tables and (lacking := [x for x in tracts if x not in scan.tables.spans]):
                reasons.append(f"It has no profile of {listed_briefly(lacking, _MOST_NAMED)}.")


def far_values(values: Array, tests: int) -> Array:
    """(scans,) which of the values lie far from the others, where each scan has so many `tests`.

    The limit rises with the tests and falls with the scans, so that chance marks few scans.
    """
    count = int(np.isfinite(values).sum())
    if count < FEWEST_FOR_VALUES:
        return np.zeros(len(values), bool)
    median, sd = _centre_and_spread(values)
    return np.abs(values - median) > max(_limit(count, tests) * sd, _LEAST_DIFFERENCE * abs(median))


def _limit(scans: int, tests: int) -> float:
    from scipy.special import stdtrit

    # A spread from the median deviation is as uncertain as an sd from this share of the scans.
    limit = -stdtrit(_MAD_EFFICIENCY * scans, _FALSE_MARKS / 2 / tests)
    return float(np.clip(limit, _LOWEST_LIMIT, _HIGHEST_LIMIT))


def _centre_and_spread(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    median = float(np.median(known))
    return median, _SD_A_MAD * float(np.median(np.abs(known - median)))
