"""The phantom's drawing: which tissue each voxel holds, and where its fibres point."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

SHAPE = (52, 62, 3)
VOXEL = 3.0  # mm
AFFINE = np.diag([VOXEL, VOXEL, VOXEL, 1.0])
AFFINE[:3, 3] = -VOXEL * (np.array(SHAPE) - 1) / 2

LABELS = {
    "CSF": 1,
    "grey matter": 2,
    "subcortical white matter": 3,
    "genu": 4,
    "splenium": 5,
    "internal capsule": 6,
    "longitudinal fasciculus": 7,
    "lesion": 8,
    "fanning fibres": 9,
    "crossing fibres": 10,
    "thin axons": 11,
    "cellular lesion": 12,
}

# The right half of each bundle: its half-width, and points (x, y) on its centre line, in mm.
_BUNDLES = {
    "longitudinal fasciculus": (5.0, [(31, 46), (40, 22), (42, -8), (39, -36), (29, -60)]),
    "internal capsule": (4.5, [(27, 26), (20, 10), (22, -6), (30, -22)]),
    "genu": (5.5, [(-10, 40), (0, 36), (10, 40), (17, 51), (19, 64)]),
    "splenium": (6.0, [(-11, -35), (0, -30), (11, -35), (18, -49), (17, -66)]),
}
_VENTRICLES = [(4, 2), (5, 14), (9, 24), (13, 29)], [(19, -27), (24, -33), (27, -41)]
_NUCLEI = ((9, -12, 8, 11), (31, 4, 5, 13), (15, 19, 5, 7))  # centre and semi-axes
_LESION = (-43, -16, 9, 13)
_PATCHES = {"thin axons": (-32, -49, 13, 16), "cellular lesion": (33, -49, 12, 14)}
_CROSSING = (35, 35, 14, 18)
_FANNING_BEYOND = 45  # mm from the midline
_CROSSING_ANGLE = np.radians(75)


def draw():
    """The label of each voxel, and (2, …, 3) in RAS: its fibres' direction, and a crossing one."""
    x, y, z = np.tensordot(AFFINE[:3, :3], np.indices(SHAPE), 1) + AFFINE[:3, 3, None, None, None]
    side = np.abs(x)
    labels = _cortex(side, y, z)
    directions = np.stack([side, 0.8 * y, 25 + 0 * z], axis=-1)  # Fanning out to the cortex.
    for centre_x, centre_y, width, length in _NUCLEI:
        nucleus = np.hypot((side - centre_x) / width, (y - centre_y) / length) < 1
        labels[nucleus] = LABELS["grey matter"]
    for line in _VENTRICLES:
        labels[_along(line, side, y)[0] < 3.6 + z / 6] = LABELS["CSF"]
    for name, (half_width, line) in _BUNDLES.items():
        distance, tangents = _along(line, side, y)
        if name == "internal capsule":  # It turns from running forwards to running upwards.
            tangents[..., 2] = -(np.clip((30 - y) / 12, 0, None) ** 1.5)
        inside = distance < half_width
        labels[inside], directions[inside] = LABELS[name], tangents[inside]
    centre_x, centre_y, width, length = _LESION
    lesion = np.hypot((x - centre_x) / width, (y - centre_y) / (length - np.abs(z) / 2)) < 1
    lesion &= labels > LABELS["grey matter"]
    labels[lesion] = LABELS["lesion"]
    lengthwise = _along(_BUNDLES["longitudinal fasciculus"][1], side, y)[1]
    directions[lesion] = lengthwise[lesion]
    subcortical = labels == LABELS["subcortical white matter"]
    fasciculus = labels == LABELS["longitudinal fasciculus"]
    labels[subcortical & (side > _FANNING_BEYOND)] = LABELS["fanning fibres"]
    centre_x, centre_y, width, length = _CROSSING
    crossing = np.hypot((side - centre_x) / width, (y - centre_y) / length) < 1
    crossing &= subcortical | fasciculus
    labels[crossing] = LABELS["crossing fibres"]
    directions[crossing] = lengthwise[crossing]
    for name, (centre_x, centre_y, width, length) in _PATCHES.items():
        patch = np.hypot((x - centre_x) / width, (y - centre_y) / length) < 1
        patch &= subcortical | fasciculus
        labels[patch], directions[patch] = LABELS[name], lengthwise[patch]
    turn = Rotation.from_rotvec([0, 0, _CROSSING_ANGLE]).as_matrix()
    axes = np.stack([directions, directions @ turn.T])
    axes[..., 0] *= np.sign(x)
    return labels, axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def _cortex(side, y, z):
    """White matter under a folded ribbon of grey matter, in CSF, split by the fissure."""
    across, along = side / (68 - 0.07 * y), y / 83
    depth = 72 * (1 - (across**2.2 + np.abs(along) ** 2.2) ** (1 / 2.2))
    sulcus = (0.5 + 0.5 * np.cos(17 * np.arctan2(along, across) + 1 + z / 9)) ** 3
    fissure = np.hypot(side, np.maximum(np.where(y > 0, 47 - y, 43 + y), 0))
    labels = np.full(SHAPE, LABELS["subcortical white matter"], np.uint8)
    labels[(depth < 7.5 + 11 * sulcus) | (fissure < 8)] = LABELS["grey matter"]
    labels[(depth < 2.2 + 6 * sulcus**2) | (fissure < 2)] = LABELS["CSF"]
    labels[depth < 0] = 0
    return labels


def _along(points, x, y):
    """Each voxel's distance from a smooth line through the points, and its nearest tangent."""
    line = make_interp_spline(np.linspace(0, 1, len(points)), points, k=2)
    places = np.linspace(0, 1, 300)
    distances = np.linalg.norm(np.stack([x, y], axis=-1)[..., None, :] - line(places), axis=-1)
    tangents = line(places, 1)[distances.argmin(axis=-1)]
    tangents /= np.linalg.norm(tangents, axis=-1, keepdims=True)
    return distances.min(axis=-1), np.concatenate([tangents, 0 * tangents[..., :1]], axis=-1)
