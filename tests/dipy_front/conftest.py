import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from tests.conftest import ROOT


def read(folder, b_max=np.inf):
    """A scan as a DIPY script holds it."""
    bvals, bvecs = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T
    kept = bvals <= b_max
    return SimpleNamespace(
        gtab=gradient_table(bvals[kept], bvecs=bvecs[kept]),
        data=nib.load(folder / "dwi.nii.gz").get_fdata()[..., kept],
        mask=nib.load(folder / "mask.nii.gz").get_fdata() > 0,
    )


@pytest.fixture(scope="session")
def sample():
    """A few white-matter voxels of the sample, whose Δ differs between volumes."""
    folder = ROOT / "sample_data"
    scan, times = read(folder), json.loads((folder / "dwi.json").read_text(encoding="utf-8"))
    labels = nib.load(folder / "truth" / "labels.nii.gz").get_fdata()
    gtab = gradient_table(
        scan.gtab.bvals,
        bvecs=scan.gtab.bvecs,
        small_delta=times["SmallDelta"],
        big_delta=np.array(times["BigDelta"]),
    )
    return SimpleNamespace(gtab=gtab, bare=scan.gtab, data=scan.data[labels == 6][:6])


@pytest.fixture(scope="session")
def brain(real_data):
    """Part of a real slice, up to the given b."""

    def part(b_max):
        scan = read(real_data / "brain-8-shells", b_max)
        scan.data, scan.mask = scan.data[30:70, 50:90, :1], scan.mask[30:70, 50:90, :1]
        # DIPY replaces samples that are not positive by a small number, which we do not.
        scan.mask &= (scan.data > 0).all(axis=-1)
        return scan

    return part
