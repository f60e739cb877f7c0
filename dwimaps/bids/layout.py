"""Finding a study's diffusion series, and the files that apply to each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from dwimaps.core.errors import InputError
from dwimaps.core.gradients import BaselinesOnlyError
from dwimaps.core.notice import note
from dwimaps.core.progress import announce
from dwimaps.io.discovery import DESCRIPTION, find_beside
from dwimaps.io.eddy import find_rotated
from dwimaps.io.files import read_errors
from dwimaps.io.tables import read_acquisition
from dwimaps.io.text import read_json

_IMAGES = (".nii", ".nii.gz")
_KIND = ("suffix", "extension")
_TABLE_OPTIONS = ("bval", "bvec", "bshape", "scheme", "grad", "bvec_length", "baseline_b")

Entities = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Series:
    """A diffusion image, and every file in its folder and the folders above, with its entities."""

    root: Path
    image: Path
    around: dict[Path, Entities]

    @property
    def entities(self) -> Entities:
        return self.around[self.image]

    @property
    def stem(self) -> str:
        return self.image.name.partition(".")[0]

    def applicable(self, extension: str) -> list[Path]:
        """By the inheritance principle, from the most general file to the most specific."""
        ranks = {
            path: (len(path.parts), len(entities), path.stem == self.stem)
            for path, entities in self.around.items()
            if (entities["suffix"], entities["extension"]) == ("dwi", extension)
            and self._shares(entities)
        }
        return sorted(ranks, key=ranks.__getitem__)

    def nearest(self, extension: str) -> Path | None:
        """The one table that applies. Two that are equally specific are refused."""
        if not (tables := self.applicable(extension)):
            return None
        *others, last = tables
        for other in others if last.stem != self.stem else ():
            if other.parent == last.parent and len(self.around[other]) == len(self.around[last]):
                raise InputError(f"{other} and {last.name} both apply to it. Keep one.")
        return last

    def fields(self) -> dict[str, Any]:
        """Those of every JSON file that applies, merged."""
        files = self.applicable(".json")
        return {key: value for file in files for key, value in read_json(file).items()}

    def tables(self) -> list[Path]:
        """Every gradient table that `load` may read for it."""
        inherited = [x for end in (".bval", ".bvec", ".bshape") for x in self.applicable(end)[-1:]]
        kinds = ("bval", "bvec", "bshape", "scheme", "grad", "eddy", "eddy_lsr")
        beside = filter(None, (find_beside(self.image, kind) for kind in kinds))
        return list(dict.fromkeys([*inherited, *beside]))

    def own_files(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The dataset's tables and sidecar as keywords of `load`, where no option stands in."""
        own: dict[str, Any] = {}
        if not options.keys() & {"scheme", "grad"}:
            own = {k: self.nearest(f".{k}") for k in ("bval", "bvec") if k not in options}
            if "bvec" in own and find_rotated(self.image):
                own["bvec"] = None  # Then `load` takes the vectors that eddy rotated.
        if "bshape" not in options:
            own["bshape"] = self.nearest(".bshape")
        if "sidecar" not in options:
            files = self.applicable(".json")
            own["sidecar"] = files[0] if len(files) == 1 else self.fields()
        return own

    def holds_only_baselines(self, options: Mapping[str, Any]) -> bool:
        """By its tables alone, since a single baseline may be a 3-D image."""
        given = {name: options[name] for name in _TABLE_OPTIONS if name in options}
        try:
            read_acquisition(self.image, **self.own_files(given), **given)
        except InputError as error:
            return isinstance(error, BaselinesOnlyError)
        return False

    def mask(self) -> Path | None:
        """The brain mask beside the image and in its space, as QSIPrep writes one."""
        found = [
            path
            for path, entities in self.around.items()
            if path.parent == self.image.parent
            and (entities["suffix"], entities.get("desc")) == ("mask", "brain")
            and entities["extension"] in _IMAGES
            and entities.get("space") == self.entities.get("space")
            and self._shares(entities, "desc")
        ]
        return max(found, key=lambda path: len(self.around[path]), default=None)

    def _shares(self, entities: Entities, *ignored: str) -> bool:
        names = entities.keys() - {*_KIND, *ignored}
        return all(self.entities.get(name) == entities[name] for name in names)


def find_series(
    root: Path, subjects: Sequence[str], sessions: Sequence[str] | None
) -> list[Series]:
    """The magnitude images of these subjects, in these sessions or in all."""
    if (root / DESCRIPTION).exists():
        read_json(root / DESCRIPTION)
    series, top = [], _files_in(root)
    for subject in (root / name for name in subjects):
        with read_errors(subject):
            visits = sorted(path for path in subject.iterdir() if path.name.startswith("ses-"))
        places = [x for x in (subject, *visits) if sessions is None or x.name in sessions]
        for place in (place for place in places if (place / "dwi").is_dir()):
            own = _files_in(place / "dwi")
            around = top | _files_in(subject) | _files_in(place) | own
            series += [Series(root, image, around) for image in _magnitude_images(own)]
    return series


def _magnitude_images(files: dict[Path, Entities]) -> list[Path]:
    images = []
    for path, entities in files.items():
        if entities["suffix"] == "dwi" and entities["extension"] in _IMAGES:
            if entities.get("part", "mag") == "mag":
                images.append(path)
            else:
                announce(note(f"{path.name} is left out: it is not a magnitude."))
    return images


def _files_in(folder: Path) -> dict[Path, Entities]:
    """PyBIDS parses only the names. Its index would stop at one broken sidecar or Latin-1 name."""
    from bids.layout import parse_file_entities

    with read_errors(folder):
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    named = [path for path in paths if "dwi." in path.name or "mask." in path.name]
    # From the name alone, as a folder above the dataset can look like an entity too.
    known = list(known_entities().values())
    parsed = {path: parse_file_entities(f"/{path.name}", known) for path in named}
    return {path: found for path, found in parsed.items() if found.keys() >= set(_KIND)}


@cache
def known_entities() -> dict[str, Any]:
    """PyBIDS's entities by name, for raw data and derivatives."""
    from bids.layout import Config

    return {**Config.load("bids").entities, **Config.load("derivatives").entities}
