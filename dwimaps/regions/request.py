"""What is to be tabulated for one scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dwimaps.core.errors import InputError
from dwimaps.io.header import image_path
from dwimaps.regions.tract_files import find_tracts

DEFAULT_POINTS = 100


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `stats`. With a template, all that is not the scan's own is in its space.

    Attributes:
        labels, weights, template: each a path, an image, an array or None.
        tracts, own_tracts: the files by the tracts' names.
        own_images: those of "labels" and "weights" that are the scan's own.
        weights_name: of the region that weights make alone, where their file's would not do.
    """

    labels: Any = None
    lut: Any = None
    weights: Any = None
    template: Any = None
    tracts: Mapping[str, Path] = field(default_factory=dict)
    points: int = DEFAULT_POINTS
    tissue_weighted: bool = False
    resample: bool = False
    own_tracts: Mapping[str, Path] = field(default_factory=dict)
    own_images: tuple[str, ...] = ()
    weights_name: str = ""

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Request":
        """From the parsed options of `stats`."""
        given = {name: value for name, value in options.items() if value is not None}
        tracts = find_tracts(given.pop("tracts", ()))
        return cls(**given, tracts=tracts)

    @property
    def has_regions(self) -> bool:
        """Weights make a region only where they are given alone."""
        has_tracts = bool(self.tracts or self.own_tracts)
        return self.labels is not None or (self.weights is not None and not has_tracts)

    def files(self) -> list[Path]:
        """Those that it names."""
        images = map(image_path, (self.labels, self.lut, self.weights, self.template))
        return [*filter(None, images), *self.tracts.values(), *self.own_tracts.values()]

    def reads(self, path: Path) -> bool:
        """Whether that is one of its files, under any name."""
        return path.exists() and any(x.exists() and x.samefile(path) for x in self.files())


def check_combination(options: Mapping[str, Any]) -> None:
    """Refuse options of `stats` that leave nothing to tabulate, or that would have no effect."""
    given = {name for name, value in options.items() if value is not None}
    if not given & {"labels", "weights", "tracts"}:
        raise InputError(
            "Give the regions with --labels, a soft mask alone with --weights, or bundles with "
            "--tracts."
        )
    if "lut" in given and "labels" not in given:
        raise InputError("--lut names the regions of --labels. Give those too.")
    if "points" in given and "tracts" not in given:
        raise InputError("--points is the length of a profile, so it needs --tracts.")
