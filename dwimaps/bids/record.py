"""A model's `_fit.json`: what fit.json holds, where its maps lie, and what they were made from."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import xxhash

from dwimaps.bids.names import Names, sidecar_of
from dwimaps.core.errors import InputError
from dwimaps.io.files import read_errors, write_json
from dwimaps.results.model_files import faulty_field, read_record_file
from dwimaps.results.notices import with_plain_notices
from dwimaps.results.record import FitRecord

_REMEDY = "Remove it, and fit the scan again with --force."
_BLOCK_BYTES = 1 << 22


class Origin(TypedDict, total=False):
    """What maps were made from. Paths are relative to the study.

    Attributes:
        images: the scan's series.
        sources: the digest of each of its images and gradient tables.
        stamp: a digest of those, the mask, the timing, the options and the version. None with a
            user's formula, which can change while its name stays.
    """

    images: list[str]
    sources: dict[str, str]
    stamp: str | None


class Placement(Origin):
    """A model's place in the dataset. Release 0.1.0 stored only the labels, stamp and `together`.

    Attributes:
        model, maps: the labels of the model, and of each map.
        digests: of each map's file.
        request: the models as they were asked for, and `together` those that this came to.
            Both are added when the run has finished.
    """

    model: str
    maps: dict[str, str]
    digests: NotRequired[dict[str, str]]
    request: NotRequired[list[str] | None]
    together: NotRequired[list[str]]


class StudyRecord(FitRecord):
    """The record of one model of one scan."""

    bids: Placement


def read_study_record(path: Path) -> StudyRecord:
    """Its labels are checked, since they name files that a later run removes."""
    record = cast(StudyRecord, read_record_file(path, _REMEDY))
    place = record.get("bids")
    if (
        faulty_field(place, {"model": str, "maps": dict})
        or place["maps"].keys() != record["maps"].keys()
        or not all(
            re.fullmatch("[a-z0-9]+", str(x)) for x in (place["model"], *place["maps"].values())
        )
    ):
        raise InputError(f"{path} is damaged: the labels of its maps are lost. {_REMEDY}")
    return record


def read_records(names: Names) -> dict[str, StudyRecord]:
    """A scan's records by model."""
    return {record["model"]: record for record in map(read_study_record, names.records())}


def write_record(names: Names, record: StudyRecord) -> None:
    """Write it under its model's label."""
    write_json(names.record(record["bids"]["model"]), with_plain_notices(record))


def images_of(names: Names, record: StudyRecord) -> dict[str, Path]:
    """Where each of a record's maps belongs."""
    labels = record["bids"]
    return {name: names.image(labels["model"], label) for name, label in labels["maps"].items()}


def present_images(names: Names, record: StudyRecord) -> dict[str, Path]:
    """Those of a record's maps that are there, with their sidecars."""
    images = images_of(names, record).items()
    return {name: path for name, path in images if path.is_file() and sidecar_of(path).is_file()}


def digest_of(path: Path) -> str:
    """Of a file's bytes. Its size and date can outlast a change, and differ in a copy."""
    digest = xxhash.xxh3_128()
    with read_errors(path), path.open("rb") as stream:
        while block := stream.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def digests_of(paths: Mapping[str, Path]) -> dict[str, str]:
    """Each file's digest, under its key."""
    return {key: digest_of(path) for key, path in paths.items()}


def is_intact(names: Names, record: StudyRecord) -> bool:
    """Whether every map is there as it was written."""
    with suppress(InputError):
        return digests_of(present_images(names, record)) == record["bids"].get("digests")
    return False
