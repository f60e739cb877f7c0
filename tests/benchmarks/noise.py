"""The manual's table of noise. It needs MRtrix3: python -m tests.benchmarks.noise"""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib

import dwimaps
from tests import noisy_scans
from tests.benchmarks.harness import DATA
from tests.noisy_scans import AFFINE, S0, magnitude, real_valued, shifted

SIGMA = S0 / 22


def denoised(samples):
    """The samples and their noise map, from dwidenoise."""
    with tempfile.TemporaryDirectory() as scratch:
        raw, clean, noise = (Path(scratch, f"{name}.nii") for name in ("raw", "clean", "noise"))
        nib.save(nib.Nifti1Image(samples.astype("f4"), AFFINE), raw)
        subprocess.run(["dwidenoise", raw, clean, "-noise", noise, "-quiet"], check=True)
        return [nib.load(name, mmap=False).get_fdata() for name in (clean, noise)]


def main():
    protocol = dwimaps.load(DATA / "brain-8-shells" / "dwi.nii.gz").acquisition
    signal, white = noisy_scans.brain(protocol)
    raw = magnitude(signal, SIGMA)
    clean, noise = denoised(raw)
    scans = {
        "real-valued": (real_valued(signal, SIGMA), {}),
        "magnitude": (raw, {}),
        "sum of squares over four coils": (magnitude(signal, SIGMA, 4), {}),
        "magnitude, interpolated": (shifted(raw), {}),
        "denoised and interpolated, with the noise map": (shifted(clean), {"sigma": noise}),
        "the same, without it": (shifted(clean), {}),
        "magnitude, with its floor ignored": (raw, {"noise": "gaussian"}),
    }
    for name, (samples, options) in scans.items():
        scan = dwimaps.Scan(samples, protocol, AFFINE)
        fits = [dwimaps.fit(scan, model, **options) for model in ("standard", "axons")]
        print("|", name, "|", " | ".join(f"{fit['f'][white].mean():.3f}" for fit in fits), "|")


if __name__ == "__main__":
    main()
