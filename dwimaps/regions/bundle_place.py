"""Whether a bundle lies in the brain, and if it does not, why that may be."""

import numpy as np
from nibabel.affines import apply_affine

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.regions.bundles import Bundle
from dwimaps.regions.volume import Volume

# Shares of a bundle's points. Streamlines end at the mask's edge, so a few always lie beyond it.
_REFUSED_BELOW, _WARNED_BELOW = 0.25, 0.9
_OTHER_SPACE = (
    "It is probably in another space, such as a template's or the T1 image's. For a template's, "
    "give its FA with --template; otherwise transform the streamlines to the scan."
)
_NOT_COVERED = "The scan or its mask probably does not cover it. Check the mask, or leave it out."
_NOT_THE_TEMPLATES = (
    "With --template, tracts must be in the template's space. If it is in the scan's, leave out "
    "--template."
)


def check_in_scan(bundle: Bundle, fitted: Volume, is_carried: bool, notices: list[str]) -> None:
    """Refuse a bundle that mostly misses the `fitted` voxels, and warn of one that partly does."""
    points = bundle.sample()
    if (inside := _share_in(fitted, points)) >= _WARNED_BELOW:
        return
    view = Volume(np.ones_like(fitted.values), fitted.affine)
    if is_carried:
        cause = _NOT_COVERED
    elif _share_in(view, points) >= _WARNED_BELOW or inside >= _REFUSED_BELOW:
        cause = _misreading(points, fitted) or f"{_NOT_COVERED} Or it is in another space."
    else:
        cause = _misreading(points, fitted) or _OTHER_SPACE
    finding = f"lies outside the scan's fitted voxels for {1 - inside:.0%} of its length."
    if inside < _REFUSED_BELOW:
        raise InputError(f"The tract {bundle.name} of {bundle.path} {finding} {cause}")
    notices.append(warning(f"The tract {bundle.name} {finding}", cause))


def check_in_template(bundle: Bundle, brain: Volume) -> None:
    """Refuse a bundle of which half or more misses the template's `brain`."""
    points = bundle.sample()
    if (inside := _share_in(brain, points)) <= 0.5:
        raise InputError(
            f"The tract {bundle.name} of {bundle.path} lies outside the template's brain for "
            f"{1 - inside:.0%} of its length. {_misreading(points, brain) or _NOT_THE_TEMPLATES}"
        )


def _share_in(mask: Volume, points: Array) -> float:
    return float(np.mean(mask.at(points, linear=False) > 0))


def _misreading(points: Array, mask: Volume) -> str | None:
    """The common mistake of coordinates, if there is one, whose undoing puts the points inside."""
    undone = {
        "voxel indices": apply_affine(mask.affine, points),
        "mm from the image's corner": apply_affine(mask.affine, points / mask.voxel_size - 0.5),
        "LPS, as ITK and DICOM have them": points * [-1, -1, 1],
    }
    shares = {kind: _share_in(mask, moved) for kind, moved in undone.items()}
    likeliest = max(shares, key=shares.__getitem__)
    if shares[likeliest] < _WARNED_BELOW:
        return None
    return (
        f"It would lie inside if its coordinates were {likeliest}. If so, write it again in "
        "world coordinates (RAS, mm); otherwise bring it into this space, as --template does."
    )
