"""One scan's tables by region and tract, kept on disk.

So a group run resumes, and the study's tables are written with one scan in memory at a time.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.bids.names import Names
from dwimaps.bids.record import StudyRecord, digest_of, digests_of, images_of
from dwimaps.core.bare_notices import as_notice
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.notice import Level, Notice
from dwimaps.core.version import __version__
from dwimaps.io.files import ensure_writable, read_errors, write_text
from dwimaps.io.header import is_image, open_image
from dwimaps.io.label_names import tables_beside
from dwimaps.io.nifti import read_samples
from dwimaps.regions.agreement import Agreement
from dwimaps.regions.alignment import model_with_fa
from dwimaps.regions.evidence import RegistrationFiles
from dwimaps.regions.model_maps import StoredModel
from dwimaps.regions.profiles import Profile
from dwimaps.regions.request import Request
from dwimaps.regions.tables import Tables, tabulate

_HOW_TO_GET_FA = "Run the participant level with -m dti, which adds it."


def tabulate_scan(
    names: Names, records: Mapping[str, StudyRecord], wanted: list[str], request: Request
) -> Tables:
    """The tables of the `wanted` models, unless they are stored already. Any may supply the FA."""
    models = {name: StoredModel(x, images_of(names, x)) for name, x in records.items()}
    chosen = [models[name] for name in wanted]
    fa_model = None
    if request.template is not None:
        fa_model = model_with_fa(list(models.values()), _HOW_TO_GET_FA)
    stamp = _stamp([*chosen, *filter(None, [fa_model])], request)
    with suppress(InputError, KeyError, TypeError, ValueError):  # What is damaged is made again.
        stored = _read(names)
        if stored["stamp"] == stamp and all((names.folder / x).exists() for x in stored["files"]):
            return _restored(stored)
    evidence = RegistrationFiles(
        names.carried_labels, names.carried_weights, names.registration_picture
    )
    tables = tabulate(chosen, request, fa_model, evidence)
    files = evidence.present() if fa_model else []
    ensure_writable(names.tables.parent)
    write_text(names.tables, json.dumps({"stamp": stamp, "files": files, **_plain(tables)}))
    return tables


def stored_tables(names: Names) -> Tables:
    """What `tabulate_scan` last made."""
    return _restored(_read(names))


def _stamp(models: list[StoredModel], request: Request) -> str:
    """A digest of the contents of all that is read, and of the options."""
    parts: list[Any] = [__version__, request.points, request.tissue_weighted, request.resample]
    parts += [request.own_images, request.weights_name]
    parts += [(model.name, model.record["maps"], digests_of(model.files)) for model in models]
    parts += [digests_of(request.tracts), digests_of(request.own_tracts)]
    for given in (request.labels, request.weights, request.template):
        parts += _contents(given)
    tables = [request.lut] if request.lut else []
    if not tables and isinstance(request.labels, Path):
        tables = list(tables_beside(request.labels))
    return fingerprint(*parts, *map(digest_of, tables))


def _contents(given: Any) -> list[Any]:
    if not is_image(given):
        return [None if given is None else np.asarray(given)]
    image = open_image(given)
    samples = digest_of(image.samples_path) if image.samples_path else read_samples(image)
    return [image.path and image.path.name, samples, image.grid.affine]


def _plain(tables: Tables) -> dict[str, Any]:
    return vars(tables) | {
        "profiles": list(map(vars, tables.profiles)),
        "agreement": tables.agreement and vars(tables.agreement),
        "notices": list(map(_plain_notice, tables.notices)),
        "doubts": list(map(_plain_notice, tables.doubts)),
    }


def _plain_notice(text: str) -> list[Any]:
    notice = as_notice(text)
    return [notice, notice.level, notice.remedy]


def _read(names: Names) -> dict[str, Any]:
    with read_errors(names.tables):
        return dict(json.loads(names.tables.read_bytes()))


def _restored(stored: dict[str, Any]) -> Tables:
    notices, doubts = (
        [Notice(text, Level(level), remedy) for text, level, remedy in stored[kind]]
        for kind in ("notices", "doubts")
    )
    return Tables(
        stored["regions"],
        [Profile(**profile) for profile in stored["profiles"]],
        stored["spans"],
        stored["agreement"] and Agreement(**stored["agreement"]),
        list(notices),
        doubts,
        stored["faults"],
    )
