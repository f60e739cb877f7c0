"""Small scans on disk, and ways to compare result folders."""

import nibabel as nib
import numpy as np

import dwimaps
from dwimaps.io.table_writer import write_tables
from tests import synthetic

ACQUISITION = synthetic.shells({1000: 20, 2500: 24}, 4, small_delta=10, big_delta=30)
SHAPE = (6, 5, 4)
FIBRE = np.array([2, 3, 6]) / 7


def oblique_affine(sign=1):
    affine = np.eye(4)
    affine[:3, :3] = synthetic.rotation(11) * [2 * sign, 2, 2.5]
    affine[:3, 3] = -10, 20, 5
    return affine


def phantom(shape=SHAPE, acquisition=ACQUISITION):
    """Fibres along FIBRE in two planes of x, across it in the next two, then grey matter."""
    plane = np.indices(shape)[0]
    directions = np.where((plane < 2)[..., None], FIBRE, np.cross(FIBRE, [1, 0, 0]))
    tissue = {"f": np.where(plane < 4, 0.6, 0.02), "d_par": np.where(plane < 4, 1.7, 0.9)}
    signal = dwimaps.predict("ball-stick", acquisition, direction=directions, **tissue)
    return (500 * synthetic.rician(signal, 80)).astype(np.float32)


def write_phantom(folder, samples=None, affine=None, acquisition=ACQUISITION):
    folder.mkdir(parents=True, exist_ok=True)
    affine = oblique_affine() if affine is None else affine
    samples = phantom(acquisition=acquisition) if samples is None else samples
    nib.save(nib.Nifti1Image(samples, affine), folder / "dwi.nii.gz")
    write_tables(folder / "dwi", acquisition, affine)
    return folder / "dwi.nii.gz"


def image(path):
    return np.asarray(nib.load(path).dataobj)


def maps_in(folder):
    """The bytes of every map under a folder, hidden work aside."""
    return {
        str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("[!.]*/*.nii.gz")
    }
