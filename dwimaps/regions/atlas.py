"""An FA template, with the labels and weights that lie in its space."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid
from dwimaps.io.geometry import is_oriented
from dwimaps.io.header import is_image, open_image
from dwimaps.io.nifti import read_samples
from dwimaps.regions.labels import (
    called,
    checked_weights,
    is_on_another_grid,
    read_labels,
    read_weights,
)
from dwimaps.regions.request import Request
from dwimaps.regions.volume import Volume

# Templates store FA on many scales, such as 0 to 10,000. Each is brought to the usual one.
_TOP_PERCENTILE, _TOP_FA = 99.9, 0.8
# A mean of many heads fades out far beyond the brain.
_LEAST_FA = 0.02
_FEWEST_VOXELS = 10
_FEWEST_LEVELS = 16


@dataclass(frozen=True, eq=False)
class Atlas:
    """All are upright. `fa` is 0 outside the brain, and cropped to it."""

    fa: Volume
    labels: Volume | None
    weights: Volume | None


def read_atlas(request: Request, notices: list[str]) -> Atlas:
    """The request's template, and those of its images that are not the scan's own."""
    fa, grid = _read_template(request.template, notices)
    affine = np.asarray(grid.affine)
    labels = weights = None
    if request.labels is not None and "labels" not in request.own_images:
        _check_grid("label image", request.labels, grid, request.resample)
        values = read_labels(request.labels, grid, request.resample, notices)
        if np.mean(fa[values != 0] > 0) < 0.5:
            raise InputError(
                f"{called('label image', request.labels)} lies mostly outside the template's "
                "brain. Give the template that it was drawn on."
            )
        labels = Volume(values, affine).upright()
    if request.weights is not None and "weights" not in request.own_images:
        _check_grid("weight image", request.weights, grid, request.resample)
        values = read_weights(request.weights, grid, request.resample, notices)
        values = checked_weights(values, request.weights, "the template")
        weights = Volume(values, affine).upright()
    return Atlas(Volume(fa, affine).upright().cropped(), labels, weights)


def _read_template(given: Any, notices: list[str]) -> tuple[Array, Grid]:
    if not is_image(given):
        raise InputError("--template must be a file or a nibabel image, since it needs an affine.")
    image, template = open_image(given), called("template", given)
    notices += image.notices
    if math.prod(image.shape[3:]) > 1 or min(image.shape[:3]) < _FEWEST_VOXELS:
        raise InputError(
            f"{template} has the shape {image.shape}. Give one 3-D image of a whole brain's FA."
        )
    if not is_oriented(image.grid.header):
        raise InputError(
            f"{template} states no orientation, so its left cannot be told from its right. Give "
            "one with a qform or an sform."
        )
    values = read_samples(image).reshape(image.shape[:3]).astype(np.float64)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    positive = values[values > 0]
    if len(np.unique(positive)) < _FEWEST_LEVELS:
        raise InputError(
            f"{template} is empty, a mask or labels. Give the atlas's FA image with --template, "
            "and its regions with --labels."
        )
    values *= _TOP_FA / np.percentile(positive, _TOP_PERCENTILE)
    return np.where(values > _LEAST_FA, np.minimum(values, 1), 0), image.grid


def _check_grid(role: str, given: Any, template: Grid, resample: bool) -> None:
    """Ahead of `read_on_grid`, whose message would blame the scan."""
    if isinstance(given, np.ndarray) and given.shape[:3] != template.shape:
        raise InputError(
            f"The {role} has the shape {given.shape}, but the template has {template.shape}. Give "
            "one value for each of the template's voxels, or leave out --template."
        )
    if not resample and is_on_another_grid(given, template):
        raise InputError(
            f"{called(role, given)} is on another grid than the template. If it is in the "
            "template's space, use --resample. If it is in the scan's, leave out --template."
        )
