"""How far a real brain's f moves between trainings that differ in seed or in BLAS's rounding."""

import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np

import dwimaps
from tests import tissues
from tests.benchmarks.harness import DATA, Row

SEEDS = range(5)
BRAIN = DATA / "brain-8-shells"
_ASK = "import numpy, threadpoolctl; print(threadpoolctl.threadpool_info()[0]['architecture'])"


def kernel_sets():
    """By name, the environments of OpenBLAS's own choice for this processor and of an older set."""
    free = {name: x for name, x in os.environ.items() if not name.startswith("OPENBLAS_")}
    own = subprocess.check_output([sys.executable, "-c", _ASK], env=free, text=True).strip()
    older = "Sandybridge" if own in ("Haswell", "Zen") else "Haswell"
    return {own: free, older: os.environ | {"OPENBLAS_CORETYPE": older}}


def calibrate(model, seed, environment, path):
    command = [sys.executable, "-m", "dwimaps", "calibrate", BRAIN / "dwi.nii.gz", "-m", model]
    options = ["--seed", str(seed), "--snr", "30", "-o", path, "--quiet"]
    subprocess.run([*command, *options], env=environment, stdout=subprocess.DEVNULL, check=True)


def run():
    scan, mask = dwimaps.load(BRAIN / "dwi.nii.gz"), nib.load(BRAIN / "mask.nii.gz").get_fdata() > 0
    white, sets = tissues.white_matter(scan, mask), kernel_sets()
    for model in ("standard", "axons"):
        maps = []
        for seed, environment in product(SEEDS, sets.values()):
            with tempfile.TemporaryDirectory() as scratch:
                calibrate(model, seed, environment, path := Path(scratch) / "training.json")
                maps.append(dwimaps.fit(scan, model, mask=mask, calibration=path)["f"][white])
        means, over = np.mean(maps, axis=1), f"{len(SEEDS)} seeds, {' and '.join(sets)}"
        of_mean = 100 * means.std(ddof=1) / means.mean()
        of_voxel = np.sqrt(np.var(maps, axis=0, ddof=1).mean())
        yield Row(
            f"{model}: sd of the mean f, %", f"f {means.mean():.3f}", over, of_mean, 0.5, False
        )
        yield Row(f"{model}: sd of a voxel's f", "", over, of_voxel, 0.015, False)
