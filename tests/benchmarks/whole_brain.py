"""Whole commands on a synthetic scan of HCP's size. It needs Unix, MRtrix3 and 10 GB of disk."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

import dwimaps
from dwimaps.io.table_writer import write_tables
from tests import synthetic
from tests.benchmarks.harness import Row

HCP_SHAPE, TENTH_SHAPE = (145, 174, 145), (67, 81, 67)
AFFINE = np.diag([-1.25, 1.25, 1.25, 1.0])
TISSUES = 5000


def write_scan(folder, shape):
    """An ellipsoid of a fifth of the grid: 40% single bundles, 50% dispersed tissue, 10% CSF."""
    folder.mkdir()
    acquisition, random = synthetic.hcp(), np.random.default_rng(0)
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", sparse=True)
    mask = sum(axis**2 for axis in axes) < 0.733**2
    kinds = [
        ("zeppelin-cylinder", 4, {}),
        ("noddi", 5, {"NDI": (0.2, 0.6), "ODI": (0.2, 0.7)}),
        ("noddi", 1, {"FWF": (0.7, 1.0)}),
    ]
    curves = np.vstack(
        [
            dwimaps.predict(m, acquisition, **synthetic.tissue(m, n * TISSUES // 10, **x))
            for m, n, x in kinds
        ]
    )
    tissue = random.integers(0, TISSUES, mask.sum())
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), AFFINE).header
    header.set_data_shape((*shape, len(acquisition)))
    header.set_data_offset(352)
    with (folder / "dwi.nii").open("wb") as stream:
        stream.write(header.binaryblock + bytes(4))
        for curve in curves.T:
            volume, noise = (
                np.zeros(shape, np.float32, order="F"),
                random.normal(0, 33, (2, len(tissue))),
            )
            volume[mask] = np.hypot(1000 * curve[tissue] + noise[0], noise[1])
            stream.write(volume.tobytes(order="F"))
    with (
        (folder / "dwi.nii").open("rb") as plain,
        igzip.open(folder / "dwi.nii.gz", "wb") as packed,
    ):
        shutil.copyfileobj(plain, packed, 1 << 24)
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), AFFINE), folder / "mask.nii")
    write_tables(folder / "dwi", acquisition, AFFINE)
    return int(mask.sum())


def measure(*command):
    """Seconds, and peak memory in GB."""
    launch = [sys.executable, Path(__file__).with_name("launcher.py"), *map(str, command)]
    return tuple(map(float, subprocess.check_output(launch).split()))


def fit(folder, image, *options):
    shutil.rmtree(folder / "maps", ignore_errors=True)
    common = ["--mask", folder / "mask.nii", "-j", 2, "-q", "-o", folder / "maps"]
    return measure(sys.executable, "-m", "dwimaps", "fit", folder / image, *options, *common)


def mrtrix(folder):
    common = ["-mask", folder / "mask.nii", "-nthreads", 2, "-quiet", "-force"]
    table = ["-fslgrad", folder / "dwi.bvec", folder / "dwi.bval"]
    tensor, kurtosis = folder / "tensor.nii.gz", folder / "kurtosis.nii.gz"
    metrics = [
        x
        for name in ("fa", "adc", "ad", "rd", "vector")
        for x in (f"-{name}", folder / f"{name}.nii.gz")
    ]
    fitting = measure("dwi2tensor", folder / "dwi.nii", tensor, "-dkt", kurtosis, *table, *common)
    return fitting[0] + measure("tensor2metric", tensor, *metrics, *common)[0]


def run():
    seconds = min(measure(sys.executable, "-m", "dwimaps", "--help")[0] for _ in range(3))
    yield Row("dwimaps --help: seconds", f"{seconds:.2f} s", "", seconds, 0.5, False)
    dki = ["-m", "dki", "--method", "wls"]
    with tempfile.TemporaryDirectory() as scratch:
        tenth, whole = Path(scratch) / "tenth", Path(scratch) / "whole"
        growth = write_scan(whole, HCP_SHAPE) / write_scan(tenth, TENTH_SHAPE)
        fit(tenth, "dwi.nii", *dki)
        (seconds, memory), peer = min(fit(whole, "dwi.nii", *dki) for _ in range(2)), mrtrix(whole)
        yield Row(
            "dki --method wls, whole command, .nii: time",
            f"{seconds:.1f} s",
            f"MRtrix3: {peer:.1f} s",
            seconds / peer,
            0.5,
            False,
        )
        yield Row("dki, .nii: peak GB", f"{memory:.2f} GB", "", memory, 2, False)
        seconds, memory = fit(whole, "dwi.nii.gz", *dki)
        yield Row(
            "dki, .nii.gz: peak GB", f"{memory:.2f} GB, in {seconds:.1f} s", "", memory, 2, False
        )
        small, large = (fit(folder, "dwi.nii.gz", "-m", "hierarchy") for folder in (tenth, whole))
        yield Row(
            "hierarchy, whole command, .nii.gz: s",
            f"{large[0]:.0f} s",
            "",
            large[0],
            100,
            False,
        )
        yield Row("hierarchy: peak GB", f"{large[1]:.2f} GB", "", large[1], 2, False)
        for k, (name, unit) in enumerate((("time", "s"), ("memory", "GB"))):
            texts = f"{large[k]:.3g} {unit}", f"a tenth: {small[k]:.3g} {unit}"
            yield Row(
                f"hierarchy: growth of {name} over that of the voxels",
                *texts,
                large[k] / small[k] / growth,
                1.1,
                False,
            )
