"""An atlas that has been registered to a scan, and what it carries into the scan's space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import padded, to_image
from dwimaps.core.maps import Maps
from dwimaps.core.notice import Notice
from dwimaps.regions import agreement
from dwimaps.regions.atlas import Atlas
from dwimaps.regions.bundles import Bundle
from dwimaps.regions.labels import labels_in
from dwimaps.regions.model_maps import StoredModel, fitted_rows
from dwimaps.regions.registration_cache import registered
from dwimaps.regions.volume import Volume, voxel_centres

# Of the models that map FA, those whose FA is most like a template's come first.
_PLAINEST = ("dti", "dki", "tensor")
_RIM = 0.05  # of the brain's length
_STREAMLINES_AT_ONCE = 5000
_MOST_PROBES = 200_000


def model_with_fa(models: Sequence[StoredModel], remedy: str) -> StoredModel:
    """The one to register to. `remedy` says how to get FA where none has it."""
    having = {model.name: model for model in models if "FA" in model.files}
    if not having:
        names = ", ".join(model.name for model in models)
        raise InputError(f"--template is registered to FA, and {names} has no such map. {remedy}")
    return having[next(name for name in (*_PLAINEST, *having) if name in having)]


def volume_of(rows: Array, maps: Maps, purpose: str) -> Volume:
    """(voxels,) values as an image in space, which the option `purpose` needs."""
    if maps.grid.affine is None or len(maps.grid.shape) > 3:
        raise InputError(
            f"{purpose} needs to know where the maps lie, but they were fitted to an array that "
            "is no image in space. Give the Scan an affine, and fit it again."
        )
    return Volume(to_image(rows, maps.mask).reshape(padded(maps.grid.shape)), maps.grid.affine)


class Alignment:
    """Making one registers the atlas, unless that is cached. Images are on the scan's grid.

    Attributes:
        fa: the scan's, 0 where it has none.
        template_fa, labels, weights: the atlas's; the last two None where it has none.
    """

    def __init__(self, atlas: Atlas, model: StoredModel, notices: list[str]) -> None:
        maps = model.read("FA")
        has_fa = fitted_rows(maps) & np.isfinite(maps.rows["FA"])
        values = np.where(has_fa, np.clip(maps.rows["FA"], 0, 1), 0).astype(np.float64)
        self.grid, self.fa = maps.grid, volume_of(values, maps, "--template")
        if not np.ptp(self.fa.values):
            raise InputError(
                f"The FA of {model.name} is empty or the same everywhere, so no template can be "
                "registered to it. Fit dti to a scan of at least six directions."
            )
        self.atlas, self._fitted = atlas, volume_of(has_fa.astype(np.uint8), maps, "--template")
        self._transform = registered(self.fa.upright(), atlas.fa, notices)
        points = self._transform.to_template(voxel_centres(self.fa.values.shape, self.fa.affine))
        self.template_fa = atlas.fa.blurred_to(self.fa.voxel_size.mean()).at(points)
        self.labels = None if atlas.labels is None else atlas.labels.at(points, linear=False)
        self.weights = None if atlas.weights is None else atlas.weights.at(points)
        inner = (self._fitted.values > 0) & (_interior(atlas.fa).at(points, linear=False) > 0)
        self.agreement = agreement.measure(
            self.fa.values[inner], self.template_fa[inner], self._transform
        )

    @cached_property
    def all_labels(self) -> Array:
        """(regions,) the atlas's, with those that come to no voxel of the scan."""
        return (
            np.zeros(0, int) if self.atlas.labels is None else labels_in(self.atlas.labels.values)
        )

    def carried(self, bundle: Bundle) -> Bundle:
        """The template's bundle in the scan. Each point keeps its place in the anatomy."""
        lines = np.empty_like(bundle.streamlines)
        for first in range(0, len(lines), _STREAMLINES_AT_ONCE):
            some = slice(first, first + _STREAMLINES_AT_ONCE)
            lines[some] = self._transform.to_scan(bundle.streamlines[some])
        return replace(bundle, streamlines=lines)

    def doubts(self, names: Mapping[int, str]) -> list[Notice]:
        """Warnings about the registration, and about each region. `names` are the labels'."""
        found = self.agreement.doubts()
        if self.atlas.labels is None or self.labels is None:
            return found
        both = (self._fitted.values > 0) & (self.template_fa > 0)
        found += agreement.faint_regions(
            self.fa.values[both], self.template_fa[both], self.labels[both], names
        )
        voxels = np.argwhere(self.atlas.labels.values)
        voxels = voxels[:: -(-len(voxels) // _MOST_PROBES)]
        points = self._transform.to_scan(apply_affine(self.atlas.labels.affine, voxels))
        labels = self.atlas.labels.values[tuple(voxels.T)]
        return found + agreement.cut_regions(labels, self._fitted.at(points, linear=False), names)


def _interior(fa: Volume) -> Volume:
    """1 in the brain, but for its rim."""
    from scipy.ndimage import binary_fill_holes, distance_transform_edt

    brain = np.pad(binary_fill_holes(fa.values > 0), 1)
    depth = distance_transform_edt(brain, sampling=fa.voxel_size)[1:-1, 1:-1, 1:-1]
    return Volume((depth > _RIM * fa.lengths.max()).astype(np.uint8), fa.affine)
