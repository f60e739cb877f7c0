"""NODDI beside AMICO, and radius distributions, on the real scans."""

import tempfile
from pathlib import Path

import numpy as np

import dwimaps
from tests.benchmarks.harness import DATA, Row, best_time, run_peer


def noddi():
    folder = DATA / "brain-8-shells"
    on_disk = dwimaps.load(folder / "dwi.nii.gz")
    scan = dwimaps.Scan(on_disk.data, on_disk.acquisition, on_disk.affine)
    mask = dwimaps.roi(scan, mask=folder / "mask.nii.gz")
    white = dwimaps.roi(scan, mask=mask, fa_min=0.3, b_max=1500)
    with tempfile.TemporaryDirectory() as scratch:
        seconds = run_peer("amico", "amico_noddi.py", folder, scratch)["seconds"]
        theirs = dict(np.load(Path(scratch) / "amico.npz"))
    ours = dwimaps.fit(scan, "noddi", mask=mask)
    own = best_time(lambda: dwimaps.fit(scan, "noddi", mask=mask, jobs=2))
    rates = [f"{mask.sum() / time:,.0f}" for time in (own, seconds)]
    yield Row(
        "noddi, brain-8-shells", f"{rates[0]} voxels/s", f"AMICO: {rates[1]}", seconds / own, 1
    )
    for name in ("NDI", "ODI"):
        r = np.corrcoef(ours[name][white], theirs[name][white])[0, 1]
        yield Row(
            f"noddi: correlation of {name} with AMICO's in white matter", f"{r:.3f}", "", r, 0.95
        )
    residuals = [x["rmse"][white].mean() for x in (ours, theirs)]
    yield Row(
        "noddi: mean rmse in white matter",
        f"{residuals[0]:.2f}",
        f"AMICO: {residuals[1]:.2f}",
        residuals[0] / residuals[1],
        1,
        False,
    )


def gamma():
    folder = DATA / "cat-spinal-cord"
    options = {"mask": folder / "mask.nii.gz", "fix": {"direction": "z"}, "jobs": 2}
    for model in ("ball-gamma", "zeppelin-gamma", "boat-gamma"):
        seconds = best_time(lambda m=model: dwimaps.fit(folder / "dwi.nii.gz", m, **options), 1)
        yield Row(
            f"{model}, cat-spinal-cord's 968 voxels: seconds",
            f"{seconds:.1f} s",
            "",
            seconds,
            30,
            False,
        )


def run():
    yield from noddi()
    yield from gamma()
