"""NODDI beside AMICO, and radius distributions, on the real scans."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import binary_erosion

import dwimaps
from dwimaps.io.table_writer import write_tables
from tests import synthetic
from tests.benchmarks.harness import DATA, PEER_HOME, Row, best_time, run_peer

TABLES = PEER_HOME / "amico" / "brain-8-shells"


def noddi():
    folder = DATA / "brain-8-shells"
    on_disk = dwimaps.load(folder / "dwi.nii.gz")
    scan = dwimaps.Scan(on_disk.data, on_disk.acquisition, on_disk.affine)
    mask = dwimaps.roi(scan, mask=folder / "mask.nii.gz")
    tensor = dwimaps.fit(scan, "dti", mask=mask, b_max=3000)
    white = (tensor["FA"] > 0.3) & (tensor["MD"] < 1)
    with tempfile.TemporaryDirectory() as scratch:
        seconds = run_peer("amico", "amico_noddi.py", folder, scratch, TABLES)["seconds"]
        theirs = dict(np.load(Path(scratch) / "amico.npz"))
    ours = dwimaps.fit(scan, "noddi", mask=mask)
    own = best_time(lambda: dwimaps.fit(scan, "noddi", mask=mask, jobs=2))
    rates = [f"{mask.sum() / time:,.0f}" for time in (own, seconds)]
    yield Row(
        "noddi, brain-8-shells", f"{rates[0]} voxels/s", f"AMICO: {rates[1]}", seconds / own, 1
    )
    # Noise at the mask's rim passes for white matter, and widens the range of both maps.
    inner = white & binary_erosion(mask, np.ones((3, 3, 1)), iterations=2)
    for place, where in (("white matter", white), ("white matter less the rim", inner)):
        for name in ("NDI", "ODI"):
            r = np.corrcoef(ours[name][where], theirs[name][where])[0, 1]
            label = f"noddi: correlation of {name} with AMICO's in {place}"
            yield Row(label, f"{r:.3f}", "", r, 0.95)
    residuals = [x["rmse"][white].mean() for x in (ours, theirs)]
    yield Row(
        "noddi: mean rmse in white matter",
        f"{residuals[0]:.2f}",
        f"AMICO: {residuals[1]:.2f}",
        residuals[0] / residuals[1],
        1,
        False,
    )


def noddi_on_exact_signals():
    """Whether the two mean the same by NDI and ODI, where noise and misfit play no part."""
    acquisition = dwimaps.load(DATA / "brain-8-shells/dwi.nii.gz").acquisition
    truth = synthetic.tissue("noddi", 1000)
    signal = dwimaps.predict("noddi", acquisition, S0=300, **truth).reshape(10, 10, 10, -1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, values in {"dwi": signal, "mask": np.ones((10, 10, 10))}.items():
            nib.save(
                nib.Nifti1Image(values.astype(np.float32), np.eye(4)), folder / f"{name}.nii.gz"
            )
        write_tables(folder / "dwi", acquisition, np.eye(4))
        run_peer("amico", "amico_noddi.py", folder, folder, TABLES)
        theirs = dict(np.load(folder / "amico.npz"))
    r = min(np.corrcoef(theirs[name].ravel(), truth[name])[0, 1] for name in ("NDI", "ODI"))
    yield Row(
        "noddi: AMICO's lower correlation with the truth of our exact signals",
        f"{r:.4f}",
        "",
        r,
        0.95,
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
    yield from noddi_on_exact_signals()
    yield from gamma()
