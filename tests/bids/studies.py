"""Small BIDS studies, made from the scan that DIPY ships."""

import csv
import json
import shutil

import nibabel as nib
import numpy as np
from dipy.data import get_fnames

DWI, BVAL, BVEC = get_fnames(name="small_101D")


def write_json(path, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(fields), encoding="utf-8")


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def values(path):
    return nib.load(path).get_fdata()


def add_tables(stem):
    shutil.copy(BVAL, f"{stem}.bval")
    shutil.copy(BVEC, f"{stem}.bvec")


def add_scan(root, name, tables=True):
    """The image NAME_dwi.nii.gz, in the folder that its name calls for."""
    folder = root.joinpath(*(x for x in name.split("_") if x[:4] in ("sub-", "ses-")), "dwi")
    folder.mkdir(parents=True, exist_ok=True)
    if not (root / "dataset_description.json").exists():
        write_json(root / "dataset_description.json", Name="study", BIDSVersion="1.10.0")
    shutil.copy(DWI, folder / f"{name}_dwi.nii.gz")
    if tables:
        add_tables(folder / f"{name}_dwi")
    return folder / f"{name}_dwi.nii.gz"


def scale_image(path, factor):
    nib.save(nib.Nifti1Image(factor * values(path), nib.load(path).affine), path)


def statuses(outcomes):
    return {outcome["scan"]: outcome["status"] for outcome in outcomes}


def visible(folder):
    """Each file that is not hidden, and when it was written."""
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {
        path.as_posix(): (folder / path).stat().st_mtime_ns
        for path in files
        if not any(part.startswith(".") for part in path.parts)
    }


def add_signal(root, name, signal, acquisition, affine):
    """A scan with these samples. The affine must not mirror, as FSL's vectors then flip in x."""
    image = add_scan(root, name, tables=False)
    nib.save(nib.Nifti1Image(signal.astype(np.float32), affine), image)
    stem = str(image).removesuffix(".nii.gz")
    np.savetxt(f"{stem}.bval", acquisition.bvals[None])
    np.savetxt(f"{stem}.bvec", (acquisition.bvecs * [-1, 1, 1]).T)
    return image


def read_table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def ball_and_stick(f, acquisition):
    """(…, N) for a stick along z, with one diffusivity of 1.7 µm²/ms."""
    decay = 1.7e-3 * acquisition.bvals
    stick = np.exp(-decay * acquisition.bvecs[:, 2] ** 2)
    return f[..., None] * stick + (1 - f[..., None]) * np.exp(-decay)


def group_differences(rows, lowered):
    """By region's name, the mean f of the other subjects less that of the `lowered`."""
    means = {}
    for row in (row for row in rows if row["map"] == "f"):
        groups = means.setdefault(row["name"], ([], []))
        groups[row["participant_id"] in lowered].append(float(row["mean"]))
    return {name: np.mean(others) - np.mean(low) for name, (others, low) in means.items()}
