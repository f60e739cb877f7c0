"""Atlases on real heads, a simulated study, and how the group level grows. It needs MRtrix3."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
from dipy.tracking.streamline import set_number_of_points
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

import dwimaps
from tests import heads, synthetic
from tests.benchmarks.harness import DATA, Row
from tests.benchmarks.whole_brain import measure
from tests.bids.studies import (
    add_signal,
    ball_and_stick,
    group_differences,
    read_json,
    read_table,
    write_json,
)

HEADS = ("canon-head", "philips-trace", "siemens-sagittal")
TEMPLATE = DATA / "fa-template"
ACQUISITION = synthetic.shells({1000: 12, 2500: 18}, 3)


def command(*arguments):
    """Seconds, and peak memory in GB."""
    return measure(sys.executable, "-m", "dwimaps", *arguments, "-q")


def changed_copy(folder, target, change):
    """A dti fit whose every map has gone through `change`."""
    shutil.copytree(folder / "dti", target / "dti")
    for path in (target / "dti").glob("*.nii.gz"):
        nib.save(change(nib.load(path, mmap=False)), path)
    record = read_json(target / "dti/fit.json")
    record["inputs"]["shape"] = nib.load(path).shape[:3]
    write_json(target / "dti/fit.json", **record)
    return target


def turned(image):
    """The head turned by 20° within a wider grid, so resampled, and moved by 60 mm."""
    turn = Rotation.from_rotvec(np.radians(20) * np.array([2, 1, 2]) / 3).as_matrix()
    axes, shape = image.affine[:3, :3], np.array(image.shape[:3])
    matrix = np.linalg.inv(axes) @ turn.T @ axes
    offset = (shape - 1) / 2 - matrix @ (shape + 19) / 2
    volumes = np.moveaxis(image.get_fdata().reshape(*shape, -1), -1, 0)
    moved = [affine_transform(x, matrix, offset, tuple(shape + 20), order=0) for x in volumes]
    corner = apply_affine(image.affine, [-10] * 3) + np.array([40, -40, 20])
    values = np.stack(moved, axis=-1).reshape(*(shape + 20), *image.shape[3:])
    return nib.Nifti1Image(values.astype(np.float32), from_matvec(axes, corner))


def restored(image):
    """The same head in another storage order, of the other handedness."""
    return image.as_reoriented(np.array([[1, -1], [2, 1], [0, 1]]))


def registered(name, folder):
    options = ["--template", TEMPLATE / "FA.nii.gz", "--labels", TEMPLATE / "labels.nii.gz"]
    seconds = command("stats", folder, *options, "-o", folder / "t.tsv")[0]
    medians = [float(x["median"]) for x in read_table(folder / "t.tsv") if x["map"] == "FA"][:3]
    image = nib.load(folder / "t_labels.nii.gz")
    left, right = (
        apply_affine(image.affine, np.argwhere(image.get_fdata() == label))[:, 0].mean()
        for label in (4, 5)
    )
    shown = ", ".join(f"{median:.2f}" for median in medians)
    yield Row(f"{name}: least median FA in the callosum", shown, "", min(medians), 0.65)
    yield Row(f"{name}: right capsule's x less the left's, mm", "", "", right - left, 20)
    yield Row(f"{name}: s", "", "", seconds, 60, False)


def beside_tcksample(folder, scratch):
    """On streamlines that MRtrix3 tracks from the left capsule. Both see the same points."""
    scan, tracked = DATA / HEADS[-1], scratch / "tracked.tck"
    labels = nib.load(folder / "t_labels.nii.gz")
    nib.save(nib.Nifti1Image(1.0 * (labels.get_fdata() == 4), labels.affine), scratch / "seed.nii")
    tracking = [
        "tckgen",
        scan / "dwi.nii.gz",
        tracked,
        "-algorithm",
        "Tensor_Det",
        "-select",
        "500",
    ]
    tracking += ["-fslgrad", scan / "dwi.bvec", scan / "dwi.bval", "-minlength", "60", "-quiet"]
    tracking += ["-seed_image", scratch / "seed.nii", "-mask", folder / "dti/mask.nii.gz"]
    subprocess.run([*tracking, "-nthreads", "0"], check=True)
    lines = [x for x in nib.streamlines.load(tracked).streamlines if abs(x[-1, 2] - x[0, 2]) > 60]
    upwards = [line if line[0, 2] < line[-1, 2] else line[::-1] for line in lines]
    even = heads.write_tck(scratch / "even.tck", set_number_of_points(upwards, nb_points=100))
    fa, fitted = (tcksample(even, folder / f"dti/{name}.nii.gz") for name in ("FA", "mask"))
    rows = dwimaps.stats(folder, tracts=heads.write_tck(scratch / "mixed.tck", lines))
    ours = np.array([row["mean"] for row in rows if row["map"] == "FA"])
    # At the mask's edge tcksample mixes in the zeros beyond it, which its sample of the mask shows.
    gaps, is_clear = np.abs(ours - fa.mean(axis=0)), fitted.mean(axis=0) > 0.99
    text = f"at {is_clear.sum()} points; {gaps.max():.2g} at the mask's edge"
    yield Row("profile: largest gap in FA", text, "tcksample", gaps[is_clear].max(), 0.02, False)
    gap = np.abs(ours - np.mean(fa / fitted, axis=0)).max()
    yield Row("… at every point", "", "tcksample of FA over that of the mask", gap, 0.02, False)


def tcksample(tracts, image):
    """(streamlines, points)"""
    samples = tracts.with_suffix(".txt")
    subprocess.run(["tcksample", tracts, image, samples, "-quiet", "-force"], check=True)
    return np.loadtxt(samples)


def real_heads(scratch):
    for name in HEADS:
        folder = scratch / name
        dwimaps.fit(DATA / name / "dwi.nii.gz", "dti", mask="auto", output=folder, report=False)
        yield from registered(name, folder)
        yield from registered(f"{name}, turned", changed_copy(folder, folder / "turned", turned))
    yield from registered(f"{name}, reordered", changed_copy(folder, folder / "other", restored))
    *_, again = registered(name, folder)
    yield Row("a second table: s", "", "", again.value, 5, False)
    yield from beside_tcksample(folder, scratch)


def healthy_f(points):
    return 0.15 + 0.5 * heads.whiteness(points)


def healthy_fa(points):
    """The template is the FA of the tissue that is simulated, as a real one is of real tissue."""
    scan = dwimaps.Scan(ball_and_stick(healthy_f(points), ACQUISITION), ACQUISITION)
    return dwimaps.fit(scan, "dti", mask=heads.in_brain(points))["FA"]


def simulated_study(scratch):
    """Each head has its own pose and shape, and is registered to the template."""
    root, out, random = scratch / "simulated", scratch / "simulated-maps", np.random.default_rng(0)
    lowered = {f"sub-{k}" for k in range(0, 20, 2)}
    for k in range(20):
        pose = random.uniform(-12, 12, 3), random.uniform(-20, 20, 3)
        affine, places = heads.posed(5.0, *pose, phase=random.uniform(0, 6))
        f = healthy_f(places) + random.normal(0, 0.005)
        f -= 0.05 * (f"sub-{k}" in lowered) * (heads.labels_at(places) == 1)
        signal = synthetic.rician(ball_and_stick(f, ACQUISITION), 30, k)
        signal *= heads.in_brain(places)[..., None]
        add_signal(root, f"sub-{k}", signal, ACQUISITION, affine)
    dwimaps.run_bids(root, out, model="dti,ball-stick", report=False)
    dwimaps.run_bids(root, out, "group", **heads.write_atlas(scratch, healthy_fa))
    found = group_differences(read_table(out / "regions.tsv"), lowered)
    there = found.pop(heads.NAMES[1])
    yield Row("f lowered by 0.05: error there", f"{there:.4f}", "", abs(there - 0.05), 0.015, False)
    yield Row("… and difference elsewhere", "", "", max(map(abs, found.values())), 0.015, False)


def large_study(scratch, count=200):
    """Fitted subjects with their own labels, and the options of its group level."""
    root, random = scratch / "large", np.random.default_rng(0)
    affine, places = heads.posed(6.0)
    (scratch / "own").mkdir()
    for k in range(count):
        fa = heads.fa_at(places) * random.normal(1, 0.03)
        signal = heads.signal_with(fa) + random.normal(0, 2, (*fa.shape, 13))
        add_signal(root, f"sub-{k:03}", signal * (fa > 0)[..., None], heads.ACQUISITION, affine)
        labels = nib.Nifti1Image(heads.labels_at(places).astype(np.uint8), affine)
        nib.save(labels, scratch / f"own/{k:03}.nii.gz")
    for tube in range(len(heads.TUBES)):
        heads.write_tck(scratch / f"own/tube{tube}.tck", heads.tube_streamlines(tube, 100))
    dwimaps.run_bids(root, scratch / "large-maps", model="dti", report=False)
    files = ["--labels", scratch / "own/{subject}.nii.gz", "--tracts", scratch / "own/*.tck"]
    return ["bids", root, scratch / "large-maps", "group", *files, "-j", 2]


def growth(scratch):
    group, found = large_study(scratch), {}
    for count in (20, 110, 200):
        shutil.rmtree(scratch / "large-maps/.dwimaps")
        found[count] = command(*group, "--participant-label", *(f"{k:03}" for k in range(count)))
    (few, little), (some, _), (many, much) = found.values()
    times = f"{few:.1f}, {some:.1f} and {many:.1f} s"
    ratio = (many - some) / (some - few)
    yield Row("group of 20, 110, 200: later 90's time over earlier's", times, "", ratio, 1.3, False)
    sizes = f"{1000 * little:.0f} and {1000 * much:.0f} MB"
    yield Row("… memory of 200 over that of 20", sizes, "", much / little, 1.15, False)


def run():
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, DWIMAPS_CACHE_DIR=f"{folder}/cache"),
    ):
        for part in (real_heads, simulated_study, growth):
            yield from part(Path(folder))
