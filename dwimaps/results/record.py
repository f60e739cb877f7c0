"""A model's maps together with their record, which fit.json stores. See docs/outputs.md."""

from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from dwimaps.core.maps import MapInfo, Maps

# Only a result in FSL's frame has it, since a reader of format 1 would take that for the world's.
FSL_FORMAT = 2
# An undetermined map is NaN. The arbitrary values that the fit ended on are kept under this
# prefix, since together with the other maps they give the fitted signal.
ARBITRARY = "arbitrary_"


class MapRecord(TypedDict):
    """One map. Only scalar maps of parameters have a grade, and release 0.1.0 stored none.

    Attributes:
        trust: "measured", "weak" or "not measured".
        explained: for the posterior, the share of the prior's variance that the scan explains.
        void_status: the status bits of the voxels in which the map means nothing.
    """

    unit: str
    meaning: str
    components: int
    trust: NotRequired[str]
    explained: NotRequired[float]
    void_status: NotRequired[int]


class SeriesRecord(TypedDict):
    """One of several joined images, and the numbers of its first and last volume in the scan."""

    dwi: str | None
    first: int
    last: int


class ScanRecord(TypedDict):
    """The scan and its selected voxels.

    Attributes:
        dwi: the image; the first, where `series` lists several.
        samples: a digest that tells this scan from another. Release 0.1.0 stored none.
    """

    dwi: str | None
    series: NotRequired[list[SeriesRecord]]
    samples: NotRequired[str]
    tables: list[str]
    shape: list[int]
    has_affine: bool
    voxels: int
    sigma: float | None
    acquisition: dict[str, Any]


class InputsRecord(ScanRecord):
    """What one model was fitted to. The fingerprint covers all that its maps depend on.

    Attributes:
        floor, scatter: the medians of the noise's, as the model took them.
    """

    fingerprint: str
    volumes_used: list[int]
    floor: NotRequired[float | None]
    scatter: NotRequired[float | None]


class ExampleVoxel(TypedDict):
    """One voxel's row in the maps, and its signal in each volume used."""

    row: int
    measured: list[float | None]
    fitted: list[float | None]


class SignalRecord(TypedDict):
    """Measured against fitted signal in each volume used, over a sample of the voxels."""

    voxels: int
    mean_measured: list[float | None]
    mean_fitted: list[float | None]
    rms_residual: list[float | None]
    examples: dict[str, ExampleVoxel]


class Grading(TypedDict):
    """The SNR that the grades are for. It is assumed where the scan does not show its noise."""

    snr: float
    snr_is_assumed: bool


class FitRecord(TypedDict):
    """All that is needed to read, trust and repeat a fit.

    Attributes:
        notices: each a `Notice`, whose level is stored as `results/notices.py` says.
        comparable: equal for the models whose BICs compare; None for those that have no such BIC.
        status: how many voxels have each status bit, by its meaning.
        training: for the posterior, its priors and its errors on held-out simulations.
        bvec_to_world: (3, 3), only where vectors and tensors are stored in FSL's bvec frame.
    """

    format: int
    version: str
    model: str
    summary: str
    equation: str
    citation: str
    command: str
    options: dict[str, Any]
    notices: list[str]
    maps: dict[str, MapRecord]
    constants: dict[str, float]
    undetermined: list[str]
    n_parameters: int
    comparable: str | None
    echo_times: list[float] | None
    inputs: InputsRecord
    status: dict[str, int]
    signal: SignalRecord | None
    training: NotRequired[dict[str, Any]]
    grading: NotRequired[Grading]
    bvec_to_world: NotRequired[list[list[float]]]


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """One model's maps and their record."""

    maps: Maps
    record: FitRecord


def map_record(info: MapInfo) -> MapRecord:
    """A map's description as it is stored."""
    record: MapRecord = {"unit": info.unit, "meaning": info.meaning, "components": info.components}
    if info.void_status:
        record["void_status"] = info.void_status
    return record


def map_info(record: MapRecord) -> MapInfo:
    """The inverse of `map_record`."""
    return MapInfo(
        record["unit"], record["meaning"], record["components"], record.get("void_status", 0)
    )
