"""One map as the page shows it: its slices, its histogram on its colour bar, and its key."""

from dataclasses import dataclass, field

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import STATUS_MEANINGS, MapInfo, Maps, Status
from dwimaps.report import colours
from dwimaps.report.contents import Backdrop
from dwimaps.report.scales import Spread, spread_of
from dwimaps.report.slices import Sheet
from dwimaps.report.wording import counted, number, share

SD = "_sd"
UNLIKE_PRIOR = Status.UNLIKE_PRIOR

_HISTOGRAM_HEIGHT = 40
_HISTOGRAM_SAMPLE = 100_000
_ROOM_FOR_LABELS = 16
# From the least to the most serious, which is the one that a voxel shows.
_STATUS_COLOURS = {
    Status.SAMPLES_LEFT_OUT: "#56b4e9",
    Status.CONSTRAINED: "#009e73",
    Status.AT_BOUND: "#e69f00",
    UNLIKE_PRIOR: "#f0e442",
    Status.NOT_CONVERGED: "#e0218a",
    Status.NOT_FITTED: colours.NO_VALUE,
}
_NO_FLAG = "#2c4468"
_ANATOMY = "#404040"
_AXES_KEY = (("#ff0000", "left–right"), ("#00c000", "back–front"), ("#0000ff", "down–up"))
_MASK_TINT, _REGION_TINT = "#1e90ff", "#ff8c00"
_TINT_STRENGTHS = (0.3, 0.7)


@dataclass(frozen=True)
class ColourBar:
    """`histogram` is an SVG path with one unit of width for each colour."""

    ramp: str
    labels: tuple[str, str, str]
    histogram: str


@dataclass(frozen=True, eq=False)
class Tile:
    """`picture` is the address of a PNG laid out as `sheet`. A row of voxels has neither."""

    name: str
    info: MapInfo
    sheet: Sheet | None
    picture: str | None
    bar: ColourBar | None = None
    key: list[tuple[str, str]] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    grade: str | None = None


class Painter:
    """Makes the tiles of one model's maps. It reads only the voxels that are on the sheet."""

    def __init__(self, maps: Maps, sheet: Sheet | None) -> None:
        self._maps, self._sheet = maps, sheet
        rows = np.zeros(0, int) if sheet is None else sheet.rows_of(maps.mask)
        self._inside = rows >= 0
        self._rows = rows[self._inside]

    def scalar(self, name: str, spread: Spread | None, limits: tuple[float, float]) -> Tile:
        """A map of one number a voxel, coloured over `limits`, and clear where it is void."""
        void = self._maps.is_void(name)
        values, rows = self._maps.rows[name][~void], self._rows[~void[self._rows]]
        inside = self._inside.copy()
        inside[self._inside] = ~void[self._rows]
        ramp = "plasma" if name.endswith(SD) or name == "rmse" else "viridis"
        levels = colours.levels_of(self._maps.rows[name][rows], limits)
        picture = self._picture(levels, colours.ramp(ramp), inside)
        bar, facts = None, []
        if spread is not None and spread.least == spread.most:
            facts = [
                f"{number(spread.median)} throughout" if len(values) > 1 else number(spread.median)
            ]
        elif spread is not None:
            lower, median, upper = (
                number(x, 3) for x in (spread.lower, spread.median, spread.upper)
            )
            facts = [f"median {median}", f"quartiles {lower}, {upper}"]
        if spread is not None and len(values) > 1:
            bar = ColourBar(ramp, _labels(spread, limits), _histogram(values, limits))
        info = self._maps.info[name]
        key = _missing_key(self._maps.rows[name]) + _void_key(info, void)
        return Tile(name, info, self._sheet, picture, bar, key, facts)

    def direction(self, name: str) -> Tile:
        """Unit vectors, or vectors scaled by FA, as red, green and blue."""
        values, info = self._maps.rows[name], self._maps.info[name]
        if self._sheet is None:
            alone = len(values) == 1
            facts = [", ".join(number(round(x, 3)) for x in values[0].tolist())] if alone else []
            return Tile(name, info, None, None, facts=facts)
        picture: str | None
        if name == "color_FA":
            picture = colours.rgb_picture(self._inside, values[self._rows])
        else:
            levels = colours.direction_levels(values[self._rows])
            picture = self._picture(levels, colours.direction_palette())
        key = list(_AXES_KEY)
        if self._maps.grid.affine is None:
            key = [(colour, axis) for (colour, _), axis in zip(key, "xyz", strict=True)]
        return Tile(name, info, self._sheet, picture, key=key + _missing_key(values[:, 0]))

    def status(self) -> Tile:
        """Each voxel's most serious flag."""
        status = self._maps.rows["status"]
        present, shown = int(np.bitwise_or.reduce(status)), status[self._rows]
        levels, key = np.zeros(len(shown), np.int16), [(_NO_FLAG, "no flag")]
        for level, (bit, colour) in enumerate(_STATUS_COLOURS.items(), 1):
            levels[shown & bit.value > 0] = level
            if present & bit.value:
                key.append((colour, STATUS_MEANINGS[bit]))
        picture = self._picture(levels, colours.from_hex([_NO_FLAG, *_STATUS_COLOURS.values()]))
        info = MapInfo("", "Each voxel's most serious flag")
        return Tile("status", info, self._sheet, picture, key=key)

    def labels(self, name: str, count: int) -> Tile:
        """A map of the numbers 1 to `count`, in `colours.distinct`."""
        values = self._maps.rows[name]
        levels = np.nan_to_num(values[self._rows]).astype(np.int16) - 1
        picture = self._picture(levels, colours.from_hex(colours.distinct(count)))
        return Tile(name, self._maps.info[name], self._sheet, picture, key=_missing_key(values))

    def _picture(self, levels: Array, palette: Array, inside: Array | None = None) -> str | None:
        if self._sheet is None:
            return None
        return colours.indexed_picture(self._inside if inside is None else inside, levels, palette)


def _missing_key(values: Array) -> list[tuple[str, str]]:
    missing = int(np.count_nonzero(~np.isfinite(values)))
    return [(colours.NO_VALUE, f"no value in {share(missing, len(values))}")] if missing else []


def _void_key(info: MapInfo, void: Array) -> list[tuple[str, str]]:
    causes = " or ".join(STATUS_MEANINGS[bit] for bit in Status(info.void_status))
    count = int(np.count_nonzero(void))
    return [(_ANATOMY, f"{causes} in {share(count, len(void))}")] if count else []


def _labels(spread: Spread, limits: tuple[float, float]) -> tuple[str, str, str]:
    low, high = limits
    slack = 1e-4 * (high - low)
    first = f"≤{number(low)}" if spread.least < low - slack else number(low)
    last = f"≥{number(high)}" if spread.most > high + slack else number(high)
    middle = number((low + high) / 2)
    return first, middle if len(first + middle + last) <= _ROOM_FOR_LABELS else "", last


def _histogram(values: Array, limits: tuple[float, float]) -> str:
    finite = values[np.isfinite(values)]
    sample = finite[:: 1 + len(finite) // _HISTOGRAM_SAMPLE]
    counts = np.bincount(colours.levels_of(sample, limits), minlength=colours.LEVELS)
    # A pile at either end, such as at a bound, would flatten all the rest.
    tallest = min(counts.max(), 1.5 * counts[1:-1].max()) or counts.max()
    tops = _HISTOGRAM_HEIGHT - np.ceil(_HISTOGRAM_HEIGHT * np.minimum(counts / tallest, 1))
    steps = "".join(f"V{top:.0f}h1" for top in tops)
    return f"M0 {_HISTOGRAM_HEIGHT}{steps}V{_HISTOGRAM_HEIGHT}z"


def anatomy_picture(backdrop: Backdrop, sheet: Sheet, tinted: bool = False) -> str:
    """The unweighted image in grey, and if `tinted` the mask and the region in colour."""
    values = sheet.pixels_of(backdrop.anatomy)
    in_mask, in_region = sheet.pixels_of(backdrop.mask), sheet.pixels_of(backdrop.region)
    spreads = (spread_of(values[in_mask]), spread_of(values))
    brightest = max((spread.bulk[1] for spread in spreads if spread), default=0)
    levels = np.maximum(colours.levels_of(values, (0, brightest if brightest > 0 else 1)), 0)
    greys = 255 * (colours.ramp("gray") / 255) ** 0.75
    palettes = [greys]
    if tinted:
        levels += colours.LEVELS * (in_mask + (in_region & _has_region(backdrop)).astype(np.int16))
        tints = colours.from_hex([_MASK_TINT, _REGION_TINT])
        palettes += [
            greys + x * (tint - greys) for tint, x in zip(tints, _TINT_STRENGTHS, strict=True)
        ]
    everywhere = np.ones(levels.shape, bool)
    return colours.indexed_picture(everywhere, levels.ravel(), np.vstack(palettes).astype(np.uint8))


def mask_tile(backdrop: Backdrop, sheet: Sheet) -> Tile:
    """The mask and the region on the anatomy."""
    parts = [(_MASK_TINT, "mask", backdrop.mask)]
    if _has_region(backdrop):
        parts.append((_REGION_TINT, "region", backdrop.region))
    key = [
        (tint, f"{name}, {counted(int(np.count_nonzero(mask)), 'voxel')}")
        for tint, name, mask in parts
    ]
    info = MapInfo("", "On the unweighted image, over the whole field of view")
    title = " and ".join(name for _, name, _ in parts).capitalize()
    return Tile(title, info, sheet, anatomy_picture(backdrop, sheet, tinted=True), key=key)


def _has_region(backdrop: Backdrop) -> bool:
    return not np.array_equal(backdrop.mask, backdrop.region)
