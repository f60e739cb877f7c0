"""The JSON files of a derivative dataset: its description, and each map's sidecar."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dwimaps.bids.names import PICTURE_ENDING, PROFILES, RECORD_ENDING, REGIONS, TABLE, sidecar_of
from dwimaps.bids.record import StudyRecord
from dwimaps.core.errors import InputError
from dwimaps.core.privacy import public_path
from dwimaps.core.spelling import spell
from dwimaps.core.version import __version__
from dwimaps.io.discovery import DESCRIPTION
from dwimaps.io.files import ensure_writable, write_json, write_text
from dwimaps.io.text import read_json
from dwimaps.numerics.monomials import ELEMENTS
from dwimaps.results.orientation import FSL_ELEMENTS, rank_of
from dwimaps.results.side_files import first_bytes

_PROGRAM = "dwimaps"
_BIDS_VERSION = "1.10.0"
_SOURCE = "source"
_BEST_MODEL = "The model with the lowest BIC"
_IGNORE, _IGNORED = ".bidsignore", f"*.html\n*{RECORD_ENDING}\n*_dwimap.*\n{TABLE}\n"


def is_ours(output: Path) -> bool:
    """Whether dwimaps has described this dataset. Refuses one that something else has."""
    if not os.path.lexists(output / DESCRIPTION):
        return False
    makers = read_json(output / DESCRIPTION).get("GeneratedBy")
    first = makers[0] if isinstance(makers, list) and makers else None
    if not (isinstance(first, dict) and first.get("Name") == _PROGRAM):
        raise InputError(
            f"{output} is a dataset that dwimaps did not write. Choose a folder of its own, such "
            f"as {output / 'derivatives' / _PROGRAM}."
        )
    return True


def describe_dataset(output: Path, source: Path) -> None:
    """Make `output` a derivative dataset. What the user has added to its description stays."""
    present = read_json(output / DESCRIPTION) if is_ours(output) else {}
    ensure_writable(output)
    links = dict(present.get("DatasetLinks", {}))
    if not str(links.get(_SOURCE)).startswith(("doi:", "http:", "https:")):
        links[_SOURCE] = _link_to(source, output)
    described = {
        "Name": "Microstructure maps from dwimaps",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        **present,
        "GeneratedBy": [
            {"Name": _PROGRAM, "Version": __version__},
            *present.get("GeneratedBy", [])[1:],
        ],
        "DatasetLinks": links,
    }
    if described != present:
        write_json(output / DESCRIPTION, described)
    if not os.path.lexists(output / _IGNORE):
        write_text(output / _IGNORE, _IGNORED)


def ignore_in_validation(output: Path) -> None:
    """Add the files by region and tract to .bidsignore, unless the user has changed that."""
    if first_bytes(output / _IGNORE) == _IGNORED.encode():
        tables = "".join(f"{Path(name).stem}.*\n" for name in (REGIONS, PROFILES))
        write_text(output / _IGNORE, f"{_IGNORED}{tables}*{PICTURE_ENDING}\n*_seg-template_*\n")


def _link_to(source: Path, output: Path) -> str:
    """The path from the output to the study, unless it would name folders above the study."""
    with suppress(ValueError):  # They are on different drives.
        path = Path(os.path.relpath(source.resolve(), output.resolve()))
        if sum(part != os.pardir for part in path.parts) <= 1:
            return quote(os.fsencode(path.as_posix()))
    return public_path(source.resolve())


def _uris(images: list[str]) -> list[str]:
    return [f"bids:{_SOURCE}:{image}" for image in images]


def map_sidecar(name: str, record: StudyRecord) -> dict[str, Any]:
    """For the map of this name in a model's record."""
    info = record["maps"][name]
    sidecar: dict[str, Any] = {
        "Description": info["meaning"],
        "Parameter": name,
        "Units": spell(info["unit"]).replace("image unit", "arbitrary").strip() or "1",
    }
    if "trust" in info:
        sidecar["Trust"] = info["trust"]
    if "explained" in info:
        sidecar["Explained"] = info["explained"]
    if info["components"] > 1:
        is_fsl = "bvec_to_world" in record and rank_of(name) > 0
        sidecar["OrientationEncoding"] = _encoding(name, is_fsl)
    model = {
        "Name": record["model"],
        "Description": record["summary"],
        "Equation": record["equation"],
        "Citation": record["citation"],
        "Parameters": record["options"],
    }
    sources = _uris(record["bids"]["images"])
    return sidecar | {"Model": model, "Sources": sources, "Notices": record["notices"]}


def _encoding(name: str, is_fsl: bool) -> dict[str, Any]:
    in_space = {"EncodingAxis": 3, "Reference": "bvec" if is_fsl else "xyz"}
    if (rank := rank_of(name)) > 1:
        # The draft's order is FSL's. Ours is by default MRtrix's, so it is always spelt out.
        elements = FSL_ELEMENTS if is_fsl and rank == 2 else ELEMENTS[rank]
        return in_space | {"Type": "tensor", "TensorRank": rank, "Elements": list(elements)}
    if rank == 1:
        return in_space | {"Type": "unit3vector"}
    return in_space | {"Type": "dec"} if name == "color_FA" else {"Type": "scalar"}


def best_model_sidecar(levels: dict[str, str], images: list[str]) -> dict[str, Any]:
    """`levels` names the model of each label."""
    return {"Description": _BEST_MODEL, "Levels": levels, "Sources": _uris(images)}


def is_our_map(path: Path) -> bool:
    """For a map or its sidecar: whether that is one of the two kinds above."""
    try:
        sidecar = read_json(sidecar_of(path))
    except InputError:
        return False
    if sidecar.get("Description") == _BEST_MODEL:
        return "Levels" in sidecar
    return sidecar.keys() >= {"Parameter", "Model", "Sources", "Notices"}
