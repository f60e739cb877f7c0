"""Writes the stored examples of release 0.2.0 into the current folder. It was run once, with it.

The scan is eight noisy voxels of zeppelin-cylinder, whose f is known without a fit.
"""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

import dwimaps
from tests.released.store import FIBRE, make_portable

SCAN = "study/sub-01/dwi/sub-01_dwi.nii.gz"
S0, SIGMA = 200.0, 4.0
F = np.linspace(0.3, 0.65, 8)
OPTIONS = {"calibration": "axons.json", "sigma": SIGMA, "mask": "none", "report": False}


def write_study():
    random = np.random.default_rng(0)
    bvals = np.repeat([0, 1000, 3000, 6000], [4, 16, 20, 24])
    vectors = random.normal(size=(len(bvals), 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    acquisition = dwimaps.Acquisition(bvals, vectors, small_delta=8, big_delta=20)
    tissue = {"f": F, "R": 3, "d_par": 2, "d_perp": 2 * (1 - F), "direction": FIBRE}
    exact = S0 * dwimaps.predict("zeppelin-cylinder", acquisition, **tissue)
    real, imaginary = random.normal(0, SIGMA, (2, *exact.shape))
    samples = np.hypot(exact + real, imaginary).reshape(8, 1, 1, -1).astype(np.float32)
    image = Path(SCAN)
    image.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(samples, np.diag([-2.0, 2, 2, 1])), image)
    np.savetxt(image.with_name("sub-01_dwi.bval"), bvals[None], "%d")
    np.savetxt(image.with_name("sub-01_dwi.bvec"), (vectors * [-1, 1, 1]).T, "%.7f")
    sidecar = {"SmallDelta": 0.008, "BigDelta": 0.02}
    image.with_name("sub-01_dwi.json").write_text(json.dumps(sidecar), encoding="utf-8")
    description = {"Name": "Eight voxels", "BIDSVersion": "1.10.0"}
    Path("study/dataset_description.json").write_text(json.dumps(description), encoding="utf-8")


if __name__ == "__main__":
    write_study()
    size = {"substrates": 96, "walkers": 1500}
    dwimaps.calibrate(SCAN, "axons.json", model="axons", sigma=SIGMA, mask="none", **size)
    dwimaps.fit(SCAN, "axons", output="maps", **OPTIONS)
    dwimaps.fit(SCAN, "dti", output="maps", b_max=1000, orientation="fsl", report=False)
    dwimaps.run_bids("study", "derivative", model="axons", **OPTIONS)
    make_portable()
