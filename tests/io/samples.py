"""A small clean scan, and ways to store it."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from dwimaps.core.arrays import spiral_directions

BVALS = np.array([0, 1000, 1000, 1000, 2000, 2000, 2500.5])
BVECS = np.vstack([np.zeros(3), spiral_directions(6)])
DATA = np.random.default_rng(0).integers(1, 3000, (4, 5, 6, 7)).astype(np.float32)
LAS = np.diag([-2.0, 2.0, 2.0, 1.0])
WORLD = BVECS * [-1, 1, 1]  # of BVECS, in an LAS image

OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix() * [2, 2.5, 3]
OBLIQUE[:3, 3] = [-10, 20, 5]


def lines(rows, separator=" "):
    return "".join(separator.join(f"{x:.10g}" for x in row) + "\n" for row in np.atleast_2d(rows))


def put(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def put_tables(folder, stem="dwi", bvals=BVALS, bvecs=BVECS):
    put(folder / f"{stem}.bval", lines(bvals))
    put(folder / f"{stem}.bvec", lines(bvecs.T))


def put_image(path, data=DATA, affine=LAS):
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def put_scan(folder, affine=LAS, **tables):
    put_tables(folder, **tables)
    return put_image(folder / "dwi.nii", affine=affine)


def patch_header(path, **fields):
    content = path.read_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    return put(path, header.binaryblock + content[348:])
