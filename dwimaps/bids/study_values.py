"""The scans' stored tables as one study: turned the same way, and boiled down for the page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dwimaps.bids.outcome import Gathered
from dwimaps.bids.scan_tables import stored_tables
from dwimaps.core.arrays import Array
from dwimaps.regions.bundles import main_axis
from dwimaps.regions.model_maps import is_of_tissue
from dwimaps.regions.profiles import Profile
from dwimaps.regions.tables import Tables

# A profile is judged in parts, so that a change in one stretch is not averaged away.
_PARTS = 4
_FIRST_ENDS = ("left", "back", "lower")


class MapKey(NamedTuple):
    """One map of one model."""

    model: str
    map: str
    unit: str


@dataclass(eq=False)
class ProfileSpread:
    """One map along one tract, over the scans.

    Attributes:
        sums: (3, points) how many scans have a value, and the sums of those and of their squares.
        parts: (parts, scans) each scan's mean over each stretch, or NaN.
    """

    sums: Array
    parts: Array

    def add(self, place: int, profile: Profile) -> None:
        """The profile of the scan at this place in the study."""
        has_value, values = np.isfinite(profile.mean), np.nan_to_num(profile.mean)
        self.sums += [has_value, values, values**2]
        part = np.arange(len(values)) * _PARTS // len(values)
        with np.errstate(invalid="ignore"):
            means = np.bincount(part, values, _PARTS) / np.bincount(part, has_value, _PARTS)
        self.parts[:, place] = means

    def mean_and_sd(self) -> tuple[Array, Array]:
        """(points,) each; NaN where too few scans have a value."""
        count, first, second = self.sums
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = first / count
            return mean, np.sqrt(np.maximum(second - first * mean, 0) / (count - 1))


class StudyValues:
    """Making one reads each scan's tables once.

    Attributes:
        regions: for each map of the tissue, by label, (scans,) the means. NaN is no value.
        profiles: for each such map, by tract.
        region_names: by label.
        first_ends: by tract, where point 0 lies: "left", "back" or "lower".
    """

    def __init__(self, scans: Sequence[Gathered]) -> None:
        self.scans = scans
        spans: dict[str, list[Array]] = {}
        for tables in filter(None, (scan.tables for scan in scans)):
            for tract, span in tables.spans.items():
                spans.setdefault(tract, []).append(np.array(span))
        # Chosen once for the study, so that a tilted head cannot turn its profile round.
        self._axes = {tract: main_axis(each) for tract, each in spans.items()}
        self.first_ends = {tract: _FIRST_ENDS[axis] for tract, axis in self._axes.items()}
        self.regions: dict[MapKey, dict[int, Array]] = {}
        self.profiles: dict[MapKey, dict[str, ProfileSpread]] = {}
        self.region_names: dict[int, str] = {}
        for place, _, tables in self.each_scan():
            self._add(place, tables)

    def each_scan(self) -> Iterator[tuple[int, Gathered, Tables]]:
        """Those that have tables: the place in the study, the scan, and its tables."""
        for place, scan in enumerate(self.scans):
            if scan.tables is not None:
                yield place, scan, self.tables_of(place)

    def tables_of(self, place: int) -> Tables:
        """One scan's, with every profile running the study's way."""
        tables = stored_tables(self.scans[place].names)
        backwards = {tract for tract, x in tables.spans.items() if x[self._axes[tract]] < 0}
        profiles = [x.reversed() if x.tract in backwards else x for x in tables.profiles]
        return replace(tables, profiles=profiles)

    def _add(self, place: int, tables: Tables) -> None:
        for row in tables.regions:
            if is_of_tissue(row["map"]):
                means = self.regions.setdefault(MapKey(row["model"], row["map"], row["unit"]), {})
                if row["label"] not in means:
                    means[row["label"]] = self._blank()
                means[row["label"]][place] = row["mean"]
                self.region_names.setdefault(row["label"], row["name"] or f"label {row['label']}")
        for profile in tables.profiles:
            if is_of_tissue(profile.map):
                key = MapKey(profile.model, profile.map, profile.unit)
                spreads = self.profiles.setdefault(key, {})
                if profile.tract not in spreads:
                    sums = np.zeros((3, len(profile.mean)))
                    spreads[profile.tract] = ProfileSpread(sums, self._blank(_PARTS))
                spreads[profile.tract].add(place, profile)

    def _blank(self, *leading: int) -> Array:
        return np.full((*leading, len(self.scans)), np.nan, np.float32)
