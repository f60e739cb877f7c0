"""The names of a scan's derivatives, after the draft specification for diffusion derivatives."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from dwimaps.core.fingerprint import fingerprint
from dwimaps.models.registry import model_names

COMPARISON = "comparison"  # stands in for a model in the name of the best_model map
RECORD_ENDING = "_fit.json"
PREPROCESSED = "desc-preproc"
TABLE, REGIONS, PROFILES = "group.tsv", "regions.tsv", "profiles.tsv"
PICTURE_ENDING = "_registration.png"
INDEX = "index.html"
WORK = ".dwimaps"
_DIGEST_DIGITS = 6


def labels_of(names: Iterable[str]) -> dict[str, str]:
    """A distinct label of lower-case letters and digits for each name.

    Of names that would share one, the first keeps it and the others get a digest appended.
    """
    labels: dict[str, str] = {}
    for name in names:
        label = re.sub("[^a-z0-9]", "", name.lower())
        while not label or label in labels.values():
            label += fingerprint(name)[:_DIGEST_DIGITS]
        labels[name] = label
    return labels


def model_label(model: str) -> str:
    """Names of more parts come first, so "ball-stickcsf" cannot displace "ball-stick-csf"."""
    names = sorted(model_names(with_added=True), key=lambda name: -name.count("-"))
    return labels_of(dict.fromkeys([COMPARISON, *names, model]))[model]


def sidecar_of(image: Path) -> Path:
    """The JSON file of a map; that file itself gives itself."""
    return image.with_name(image.name.removesuffix(".nii.gz").removesuffix(".json") + ".json")


@dataclass(frozen=True)
class Names:
    """Where one scan's derivatives go.

    Attributes:
        folder: such as OUT/sub-01/ses-a/dwi.
        source: the scan's entities, but for its description.
        description: "_desc-LABEL", which BIDS puts last; empty for none and for "preproc".
    """

    root: Path
    folder: Path
    source: str
    description: str

    @classmethod
    def of(cls, root: Path, folder: Path, entities: Sequence[str]) -> "Names":
        """For the scan that has these entities, in this folder within its dataset."""
        described = [entity for entity in entities if entity.startswith("desc-")]
        source = "_".join(entity for entity in entities if entity not in described)
        description = "".join(f"_{entity}" for entity in described if entity != PREPROCESSED)
        return cls(root, root / folder, source, description)

    @property
    def scan(self) -> str:
        """What tables and messages call the scan."""
        return self.source + self.description

    @property
    def report(self) -> Path:
        return self.root / f"{self.scan}.html"

    @property
    def best_model(self) -> Path:
        return self.image(COMPARISON, "bestmodel")

    @property
    def work(self) -> Path:
        """Holds what is unfinished."""
        return self.root / WORK / self.scan

    @property
    def failure(self) -> Path:
        """Holds why the last run of this scan failed, if it did."""
        return self.root / WORK / f"{self.scan}.error"

    @property
    def tables(self) -> Path:
        """Holds its rows by region and tract, from the last run of the group level."""
        return self.root / WORK / f"{self.scan}.tables.json"

    @property
    def carried_labels(self) -> Path:
        return self._file("seg-template", "_dseg.nii.gz")

    @property
    def carried_weights(self) -> Path:
        return self._file("seg-template", "_probseg.nii.gz")

    @property
    def registration_picture(self) -> Path:
        return self.folder / f"{self.scan}{PICTURE_ENDING}"

    def image(self, model: str, parameter: str) -> Path:
        """A map, by the labels of its model and its parameter."""
        return self._file(f"model-{model}_param-{parameter}", "_dwimap.nii.gz")

    def record(self, model: str) -> Path:
        """What fit.json is in an output folder, by the model's label."""
        return self._file(f"model-{model}", RECORD_ENDING)

    def records(self) -> list[Path]:
        """Those that exist."""
        return self._existing(r"model-[a-z0-9]+", re.escape(RECORD_ENDING))

    def maps(self, model: str) -> list[Path]:
        """The maps and sidecars that exist under a model's label, whoever wrote them."""
        return self._existing(f"model-{model}_param-[a-z0-9]+", r"_dwimap\.(nii\.gz|json)")

    def _file(self, entities: str, ending: str) -> Path:
        return self.folder / f"{self.source}_{entities}{self.description}{ending}"

    def _existing(self, entities: str, ending: str) -> list[Path]:
        pattern = f"{re.escape(self.source)}_{entities}{re.escape(self.description)}{ending}"
        files = self.folder.iterdir() if self.folder.is_dir() else ()
        return sorted(file for file in files if re.fullmatch(pattern, file.name, re.IGNORECASE))
