"""A made-up head that is known at every point, so that it can be scanned in any pose.

Its white matter is a few thick tubes, which no mirror or half turn maps onto themselves.
"""

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat
from nibabel.streamlines import Tractogram

from tests import synthetic

ACQUISITION = synthetic.shells({1000: 12}, 1)
SEMI_AXES = np.array([62.0, 80, 56])
RADIUS = 10.0
# The two ends of each tube, in mm. The first three are labelled.
TUBES = np.array(
    [
        [(-30, -12, -30), (-24, -4, 30)],
        [(28, -20, -26), (30, 4, 28)],
        [(-28, 46, 6), (28, 44, 2)],
        [(-26, -50, -2), (22, -52, 14)],
        [(0, -34, 32), (2, 30, 28)],
        [(4, -8, -8), (-4, 34, -26)],
    ],
    float,
)
NAMES = {1: "left pillar", 2: "right pillar", 3: "front bridge"}
WHITE_FA, GREY_FA = 0.75, 0.15


def _distances(points):
    """(…, tubes) in mm, to each tube's axis."""
    offsets, axes = points[..., None, :] - TUBES[:, 0], TUBES[:, 1] - TUBES[:, 0]
    along = np.clip(np.sum(offsets * axes, axis=-1) / np.sum(axes**2, axis=-1), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * axes, axis=-1)


def in_brain(points):
    return np.linalg.norm(points / SEMI_AXES, axis=-1) < 1


def whiteness(points):
    """From 0 in grey matter to 1 in a tube."""
    return 1 / (1 + np.exp((_distances(points).min(axis=-1) - RADIUS - 2) / 1.5))


def fa_at(points):
    ripple = 0.04 * np.prod(np.sin(points / [9, 11, 8]), axis=-1)
    return (GREY_FA + (WHITE_FA - GREY_FA) * whiteness(points) + ripple) * in_brain(points)


def labels_at(points):
    distances = _distances(points)[..., : len(NAMES)]
    return np.where(distances.min(axis=-1) < RADIUS, distances.argmin(axis=-1) + 1, 0)


def grid(voxel, centre=(0, 0, 0)):
    """The affine of a field of view that holds the head, and its (X, Y, Z, 3) voxels' centres."""
    shape = np.ceil(2 * (SEMI_AXES + 10) / voxel).astype(int)
    affine = from_matvec(voxel * np.eye(3), centre - voxel * (shape - 1) / 2)
    return affine, apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def write_atlas(folder, fa_at=fa_at):
    """FA.nii.gz on a scale to 10,000, as FSL has it, and labels.nii.gz with its names."""
    affine, points = grid(3.0)
    nib.save(nib.Nifti1Image((1e4 * fa_at(points)).astype(np.int16), affine), folder / "FA.nii.gz")
    nib.save(nib.Nifti1Image(labels_at(points).astype(np.uint8), affine), folder / "labels.nii.gz")
    lines = "".join(f"{label}\t{name}\n" for label, name in NAMES.items())
    (folder / "labels.tsv").write_text(f"index\tname\n{lines}", encoding="utf-8")
    return {"template": folder / "FA.nii.gz", "labels": folder / "labels.nii.gz"}


def posed(voxel=5.0, degrees=(0, 0, 0), shift=(0, 0, 0), bend=3.0, phase=0.0):
    """A scan's affine, and (X, Y, Z, 3) where in the template each of its voxels is."""
    affine, points = grid(voxel, np.array(shift))
    straight = (points - shift) @ euler2mat(*np.radians(degrees))
    return affine, straight + bend * np.sin(straight[..., [1, 2, 0]] / 25 + phase)


def signal_with(fa):
    """(…, 13) of tensors along z with this FA, and an MD of 0.8."""
    excess = 0.8 * fa / np.sqrt(3 - 2 * fa**2)
    along = ACQUISITION.bvecs[:, 2] ** 2
    return 100 * np.exp(-ACQUISITION.bvals / 1000 * (0.8 + excess[..., None] * (3 * along - 1)))


def tube_streamlines(tube, count=20, seed=0):
    """Straight lines through a tube, unevenly sampled, of which every other runs backwards."""
    random, (first, last) = np.random.default_rng(seed), TUBES[tube]
    lines = []
    for place in range(count):
        steps = np.sort([0, *random.uniform(size=5 + place), 1])[:, None]
        line = first + steps * (last - first) + random.uniform(-2, 2, 3)
        lines.append(line[:: -1 if place % 2 == 0 else 1])
    return lines


def write_tck(path, streamlines):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.streamlines.save(Tractogram(streamlines, affine_to_rasmm=np.eye(4)), str(path))
    return path
