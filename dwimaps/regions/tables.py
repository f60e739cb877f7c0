"""One scan's tables, by region and along tracts: the steps in their order."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import to_rows
from dwimaps.core.maps import Maps
from dwimaps.core.notice import Notice, note, warning
from dwimaps.io.geometry import is_same_grid
from dwimaps.regions.agreement import Agreement
from dwimaps.regions.alignment import Alignment, volume_of
from dwimaps.regions.atlas import read_atlas
from dwimaps.regions.bundle_place import check_in_scan, check_in_template
from dwimaps.regions.bundles import Bundle, read_bundles
from dwimaps.regions.by_region import region_rows
from dwimaps.regions.evidence import RegistrationFiles
from dwimaps.regions.labels import (
    checked_weights,
    labels_in,
    read_labels,
    read_weights,
    region_names,
)
from dwimaps.regions.model_maps import StoredModel, fitted_rows, tabulated, tissue_weights
from dwimaps.regions.profiles import Profile, Sampler
from dwimaps.regions.request import Request
from dwimaps.regions.volume import Volume
from dwimaps.report.wording import listed


@dataclass(eq=False)
class Tables:
    """What was found for one scan.

    Attributes:
        spans: by tract, from its first point to its last in mm, in the space of its file.
        doubts: the warnings about the registration, which are not among the `notices`.
        faults: why tracts were left out.
    """

    regions: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list)
    spans: dict[str, list[float]] = field(default_factory=dict)
    agreement: Agreement | None = None
    notices: list[str] = field(default_factory=list)
    doubts: list[Notice] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def tabulate(
    models: Sequence[StoredModel],
    request: Request,
    fa_model: StoredModel | None,
    evidence: RegistrationFiles | None,
) -> Tables:
    """The tables of these models' maps, which are never resampled.

    Args:
        fa_model: whose FA the template is registered to; None without a template.
        evidence: where the files that show the registration go. One that fails has them too.
    """
    work = _Tabulation(request, fa_model)
    if work.alignment is not None and work.alignment.agreement.has_failed:
        work.refuse_registration(evidence)
    for model in models:
        work.add_model(model)
    work.add_tracts()
    return work.finish(evidence)


class _Tabulation:
    """What the steps share. Only one bundle is held at a time."""

    def __init__(self, request: Request, fa_model: StoredModel | None) -> None:
        self.request, self.tables = request, Tables()
        self.notices = self.tables.notices
        self.alignment = None
        if fa_model is not None:
            self.alignment = Alignment(read_atlas(request, self.notices), fa_model, self.notices)
        self._samplers: list[Sampler] = []
        self._fitted: list[Volume] = []
        self._tract_points: dict[str, Array] = {}
        self._has_free_water: dict[str, bool] = {}

    def refuse_registration(self, evidence: RegistrationFiles | None) -> NoReturn:
        """Having written what shows it."""
        assert self.alignment is not None
        look = "With -o, a picture shows it."
        if evidence is not None:
            evidence.write(self.alignment, {}, {}, self.request, self.notices)
            look = f"Look at {evidence.picture}."
        raise InputError(
            f"The template could not be registered to this scan: {self.alignment.agreement}. "
            f"{look} Check that the template is the FA of such a brain, that the mask holds the "
            "brain alone, and that the header tells the head's true orientation. Or register with "
            "another tool, and leave out --template."
        )

    def add_model(self, model: StoredModel) -> None:
        """Its rows by region; and keep its maps for the tracts."""
        maps = model.read()
        if self.alignment is not None and not _is_on_grid(maps, self.alignment):
            raise InputError(
                f"{model.name} was fitted on another grid than the FA that the template is "
                "registered to. Keep the fits of each scan in a folder of their own."
            )
        weights = self._weights(model.name, maps)
        if self.request.has_regions:
            self.tables.regions += region_rows(model.name, maps, weights, *self._labels(maps))
        if self.request.tracts or self.request.own_tracts:
            self._fitted.append(volume_of(fitted_rows(maps).astype(np.uint8), maps, "--tracts"))
            self._samplers.append(Sampler(model.name, maps, weights))

    def _labels(self, maps: Maps) -> tuple[Array, Array]:
        """(voxels,) each one's region, and all the labels. Without labels, all are one region."""
        if self.request.labels is None:
            return np.ones(len(maps.rows["status"]), np.int64), np.array([1])
        if self.alignment is None or self.alignment.labels is None:
            image = read_labels(self.request.labels, maps.grid, self.request.resample, self.notices)
            return to_rows(image, maps.mask), labels_in(image)
        image = self.alignment.labels.reshape(maps.grid.shape)
        return to_rows(image, maps.mask), self.alignment.all_labels

    def _weights(self, model: str, maps: Maps) -> dict[str, Array]:
        """For each map that gets rows, (voxels,) what each voxel counts for."""
        given, common = self.request.weights, np.ones(len(maps.rows["status"]))
        if given is not None:
            if self.alignment is None or self.alignment.weights is None:
                image = read_weights(given, maps.grid, self.request.resample, self.notices)
            else:
                image = self.alignment.weights.reshape(maps.grid.shape)
            common = checked_weights(to_rows(image, maps.mask), given, "the maps' mask")
        tissue = tissue_weights(model, maps) if self.request.tissue_weighted else {}
        self._has_free_water[model] = bool(tissue)
        return {x: common * tissue[x] if x in tissue else common for x in tabulated(maps)}

    def add_tracts(self) -> None:
        """Every model's profiles. A tract that cannot be used is a fault, and the rest go on."""
        for files, alignment in (
            (self.request.tracts, self.alignment),
            (self.request.own_tracts, None),
        ):
            for name, path in files.items():
                with self._noting_faults():
                    for bundle in read_bundles(name, path, self.request.points, self.notices):
                        with self._noting_faults():
                            self._add_bundle(bundle, alignment)

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.tables.faults.append(str(error))

    def _add_bundle(self, bundle: Bundle, alignment: Alignment | None) -> None:
        if bundle.name in self.tables.spans:
            raise InputError(f"Two tracts are called {bundle.name}. Rename {bundle.path}.")
        span = bundle.span.tolist()
        if alignment is not None:
            check_in_template(bundle, alignment.atlas.fa)
            bundle = alignment.carried(bundle)
        widest = max(self._fitted, key=lambda mask: np.count_nonzero(mask.values))
        check_in_scan(bundle, widest, alignment is not None, self.notices)
        self.tables.spans[bundle.name] = span
        self._tract_points[bundle.name] = bundle.sample().copy()
        for sampler in self._samplers:
            self.tables.profiles += sampler.profiles(bundle)

    def finish(self, evidence: RegistrationFiles | None) -> Tables:
        """Name the regions, and judge and show the registration."""
        tables, request = self.tables, self.request
        present = {row["label"] for row in tables.regions}
        known = region_names(present, request, self.notices) if request.has_regions else {}
        names = {label: known.get(label, "") for label in present}
        for row in tables.regions:
            row["name"] = names[row["label"]]
        if request.tissue_weighted:
            self.notices += _unweighted_notices(self._has_free_water)
        if self.alignment is not None:
            tables.agreement, tables.doubts = self.alignment.agreement, self.alignment.doubts(names)
            if evidence is not None:
                evidence.write(self.alignment, names, self._tract_points, request, self.notices)
        tables.notices = list(dict.fromkeys(self.notices))
        return tables


def _is_on_grid(maps: Maps, alignment: Alignment) -> bool:
    return maps.grid.affine is not None and is_same_grid(maps.grid, alignment.grid)


def _unweighted_notices(has_free_water: Mapping[str, bool]) -> list[Notice]:
    lacking = [model for model, has in has_free_water.items() if not has]
    if not lacking:
        return []
    finding = f"--tissue-weighted has no effect on {listed(lacking)}, for want of a free-water map."
    if any(has_free_water.values()):
        return [note(finding)]
    return [warning(finding, "Fit a model that has one, such as fwdti or noddi.")]
