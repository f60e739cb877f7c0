"""Whole commands on real scans of an everyday size. It needs Unix and MRtrix3."""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

from tests.benchmarks.harness import DATA, Row
from tests.benchmarks.whole_brain import measure

HEADS, BRAIN = (DATA / "philips-trace", DATA / "siemens-sagittal"), DATA / "brain-8-shells"


def command(*arguments):
    return measure(sys.executable, "-m", "dwimaps", *arguments, "-j", 2, "-q")[0]


def fit(scan, scratch, *options):
    shutil.rmtree(scratch / "maps", ignore_errors=True)
    return command("fit", scan / "dwi.nii.gz", "-o", scratch / "maps", *options)


def mrtrix(head, scratch):
    """Seconds for the mask, the tensor and its maps."""
    common = ["-nthreads", 2, "-quiet", "-force"]
    scan = [head / "dwi.nii.gz", "-fslgrad", head / "dwi.bvec", head / "dwi.bval"]
    mask, tensor = scratch / "mask.nii.gz", scratch / "tensor.nii.gz"
    names = ("fa", "adc", "ad", "rd", "vector")
    maps = [x for name in names for x in (f"-{name}", scratch / f"{name}.nii.gz")]
    steps = (
        ["dwi2mask", *scan, mask],
        ["dwi2tensor", *scan, tensor, "-mask", mask, "-b0", scratch / "b0.nii.gz"],
        ["tensor2metric", tensor, *maps, "-mask", mask],
    )
    return sum(measure(*step, *common)[0] for step in steps)


def beside_mrtrix(head, scratch):
    turns = [
        (fit(head, scratch, "--no-report"), fit(head, scratch), mrtrix(head, scratch))
        for _ in range(6)
    ]
    bare, whole, peer = (min(times) for times in zip(*turns, strict=True))
    texts = f"{bare:.2f} s", f"MRtrix3: {peer:.2f} s"
    yield Row(f"fit --no-report, {head.name}: time", *texts, bare / peer, 1, False)
    yield Row("its report: s more", f"{whole:.2f} s", "", whole - bare, 1, False)


def run():
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        with mock.patch.dict(os.environ, DWIMAPS_CACHE_DIR=f"{folder}/first"):
            seconds = fit(BRAIN, scratch)
            yield Row("first fit after installing: s", f"{seconds:.1f} s", "", seconds, 14, False)
            for head in HEADS:
                yield from beside_mrtrix(head, scratch)
            seconds = min(command("check", BRAIN / "dwi.nii.gz") for _ in range(4))
            yield Row("check, brain-8-shells: s", f"{seconds:.2f} s", "", seconds, 1.5, False)
        with mock.patch.dict(os.environ, DWIMAPS_CACHE_DIR=f"{folder}/demo"):
            seconds = command("demo", "-o", scratch / "demo-maps")
            yield Row("demo, nothing cached: s", f"{seconds:.0f} s", "", seconds, 65, False)
