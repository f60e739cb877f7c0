"""What the group level is to tabulate, checked once so that no scan is blamed for a mistake."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dwimaps.bids.placeholders import PathPattern
from dwimaps.bids.scans import StudyScan
from dwimaps.core.errors import InputError
from dwimaps.core.option import flag, options_in
from dwimaps.io.discovery import stem_of
from dwimaps.io.files import as_path
from dwimaps.io.header import image_path, is_image, open_image
from dwimaps.io.label_names import read_label_names
from dwimaps.options.declared import LabelOptions, RegionTableOptions
from dwimaps.options.declared import given as given_options
from dwimaps.regions.atlas import read_atlas
from dwimaps.regions.bundle_place import check_in_template
from dwimaps.regions.bundles import read_bundles
from dwimaps.regions.request import Request, check_combination

TABLE_OPTIONS = (*options_in(LabelOptions), *options_in(RegionTableOptions))
_IMAGES = ("labels", "weights")


@dataclass(frozen=True)
class TableRequest:
    """What all scans share, and the paths of each one's own files, which are in its own space.

    Attributes:
        given: the options as the user gave them, for the record.
    """

    shared: Request
    patterns: list[PathPattern]
    given: dict[str, Any]

    def for_scan(self, scan: StudyScan) -> Request:
        """With this scan's own files."""
        request, tracts = self.shared, dict[str, Path]()
        for pattern in self.patterns:
            if pattern.option == "labels":
                request = replace(request, labels=pattern.file_for(scan))
            elif pattern.option == "weights":
                path = pattern.file_for(scan)
                name = pattern.name_of(path, scan, lambda name: stem_of(Path(name)))
                request = replace(request, weights=path, weights_name=name)
            else:
                for name, path in pattern.tracts_for(scan):
                    if tracts.setdefault(name, path) != path:
                        raise InputError(
                            f"{tracts[name]} and {path} would both be the tract {name}. Narrow "
                            "the path of --tracts, or rename one."
                        )
        own = tuple(pattern.option for pattern in self.patterns if pattern.option in _IMAGES)
        return replace(request, own_tracts=tracts, own_images=own)


def check_table_request(options: Mapping[str, Any]) -> TableRequest | None:
    """From parsed options. None where they ask for no table by region or tract."""
    given = given_options(options, LabelOptions, RegionTableOptions)
    if not given:
        return None
    check_combination(given)
    shared, patterns = given | {"resample": options.get("resample")}, []
    for name in given.keys() & {*_IMAGES, "lut", "template"}:
        if _is_path(given[name]):
            # A worker of a cluster may run in another folder.
            shared[name] = as_path(given[name]).absolute()
            if pattern := PathPattern.of(name, shared[name]):
                patterns.append(pattern)
                del shared[name]
    tracts = {path: PathPattern.of("tracts", path.absolute()) for path in given.get("tracts", ())}
    shared["tracts"] = [path for path, pattern in tracts.items() if pattern is None]
    patterns += filter(None, tracts.values())
    _check_patterns(patterns, shared)
    request = Request.of(shared)
    _check_shared_files(request)
    return TableRequest(request, sorted(patterns, key=lambda x: x.option), given)


def _is_path(value: Any) -> bool:
    return image_path(value) is not None and not hasattr(value, "affine")


def _check_patterns(patterns: Iterable[PathPattern], shared: Mapping[str, Any]) -> None:
    for pattern in patterns:
        if pattern.option not in (*_IMAGES, "tracts"):
            raise InputError(
                f"{flag(pattern.option)} takes one file for all scans. Placeholders are for "
                "--labels, --weights and --tracts."
            )
    if "template" in shared and not (shared["tracts"] or shared.keys() & _IMAGES):
        raise InputError(
            "--template has nothing to carry, since a path with {subject} names a file in the "
            "scan's own space. Leave it out, or give the template's labels or tracts."
        )


def _check_shared_files(request: Request) -> None:
    """By reading them. Their notices are left to each scan, which reads them again."""
    atlas = None if request.template is None else read_atlas(request, [])
    for image in filter(is_image, (request.labels, request.weights)):
        open_image(image)
    if request.lut is not None:
        read_label_names(as_path(request.lut), [])
    for name, path in request.tracts.items():
        for bundle in read_bundles(name, path, request.points, []):
            if atlas is not None:
                check_in_template(bundle, atlas.fa)
