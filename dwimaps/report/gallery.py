"""The tiles of a folder, grouped by grid, so that one slider moves all that lie on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.grades import NOT_MEASURED
from dwimaps.core.grid import Grid, to_rows
from dwimaps.core.maps import MapInfo, Maps
from dwimaps.report.contents import FolderContents
from dwimaps.report.scales import common_range, spread_of
from dwimaps.report.slices import Slices
from dwimaps.report.space import Space
from dwimaps.report.tiles import SD, Painter, Tile, anatomy_picture, mask_tile
from dwimaps.report.wording import listed
from dwimaps.results.record import ARBITRARY, FitRecord, ModelOutput

# BIC means something only as a difference between models, which has its own section.
_NOT_SCALARS = ("BIC", "status", "labels", "best_model")
_DIRECTIONS = ("direction", "V1", "color_FA")
# These tell how the fit went, and nothing of the tissue.
_DIAGNOSTICS = ("status", "rmse", "chi", "low_b_bad", "order", "outliers", "WXR_outside")
_NOTABLE_TILT = 5.0


@dataclass(frozen=True, eq=False)
class ModelTiles:
    """One model's tiles: those in view, and the two groups that are folded away."""

    record: FitRecord
    shown: list[Tile] = field(default_factory=list)
    not_measured: list[Tile] = field(default_factory=list)
    diagnostics: list[Tile] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class TruthPair:
    """A model's map and the true one, if there is one, on one scale."""

    model: str
    fitted: Tile
    true: Tile | None


class Gallery:
    """Everything that lies on one grid, in about `budget` bytes of pictures.

    Maps of one name and unit share a colour scale, whichever model they come from. Those that
    are not measured keep to their own, as their values could take it from the others.
    """

    def __init__(self, space: Space, contents: FolderContents, budget: float) -> None:
        self._outputs = [output for output in contents.models if space.holds(output.maps.grid)]
        truth, best = (
            maps if maps is not None and space.holds(maps.grid) else None
            for maps in (contents.truth, contents.best_model)
        )
        backdrop = contents.backdrop
        if backdrop is not None and not space.holds(Grid(backdrop.mask.shape, backdrop.affine)):
            backdrop = None
        everything = [output.maps for output in self._outputs]
        self._spreads = {
            (output, name): spread_of(output.maps.meaningful(name))
            for output in self._outputs
            for name in _scalars(output.maps)
        }
        masks = [maps.mask for maps in everything] + ([backdrop.region] if backdrop else [])
        self.slices = None
        if space.planes():
            cost = sum(map(_bytes_per_voxel, everything))
            self.slices = Slices(space, reduce(np.logical_or, masks), cost, budget)
        self._sheet = self.slices.close if self.slices else None
        self.anatomy = self.mask = None
        if backdrop and self.slices:
            self.anatomy = anatomy_picture(backdrop, self.slices.close)
            self.mask = mask_tile(backdrop, self.slices.whole)
        self.models = [self._model_tiles(output) for output in self._outputs]
        self.truth_pairs = self._truth_pairs(truth, contents.truth_table) if truth else []
        self.best_model = None
        if best and self.slices:
            painter = Painter(best, self._sheet)
            self.best_model = painter.labels("best_model", len(contents.compared))

    def _model_tiles(self, output: ModelOutput) -> ModelTiles:
        groups = ModelTiles(output.record)
        for tile in self._tiles(output):
            if tile.name in _DIAGNOSTICS:
                groups.diagnostics.append(tile)
            elif _is_not_measured(output, tile.name):
                groups.not_measured.append(tile)
            else:
                groups.shown.append(tile)
        return groups

    def _tiles(self, output: ModelOutput) -> list[Tile]:
        maps = output.maps
        painter, scalars, tiles = Painter(maps, self._sheet), _scalars(maps), []
        for name in maps.rows:
            if name in scalars and not name.endswith(SD):
                pair = [each for each in (name, name + SD) if each in scalars]
                tiles += [self._scalar(painter, output, each) for each in pair]
            elif _is_direction(name, maps.info[name]):
                tiles.append(painter.direction(name))
        if self._sheet is not None and "status" in maps.rows:
            tiles.append(painter.status())
        return [tile for tile in tiles if tile.picture or tile.facts or tile.key]

    def _scalar(self, painter: Painter, output: ModelOutput, name: str) -> Tile:
        tile = painter.scalar(name, self._spreads[output, name], self._limits(output, name))
        return replace(tile, grade=_grade(output, name))

    def _limits(self, output: ModelOutput, name: str) -> tuple[float, float]:
        if _is_not_measured(output, name):
            # A posterior mean then hardly leaves the prior's, and must not be stretched to a map.
            own = self._spreads[output, name]
            return common_range([own] if own else [], from_zero=True)
        unit = output.maps.info[name].unit
        alike = [
            spread
            for (other, called), spread in self._spreads.items()
            if spread and called == name
            if other.maps.info[name].unit == unit and not _is_not_measured(other, name)
        ]
        return common_range(alike)

    def _truth_pairs(self, truth: Maps, table: Sequence[dict[str, Any]]) -> list[TruthPair]:
        """Each pair covers the voxels that have a true value.

        A map with none covers those of its model's other pairs, since that is where it applies.
        """
        outputs = {output.record["model"]: output for output in self._outputs}
        known = {
            (model, name): truth.mask & np.isfinite(truth.image(name))
            for model, name in {(x["model"], x["map"]) for x in table if x["true"] is not None}
            if name in truth.rows
        }
        pairs = []
        for model, name in dict.fromkeys((row["model"], row["map"]) for row in table):
            if model not in outputs:
                continue
            if (model, name) in known:
                pairs.append(self._pair(outputs[model], truth, name, known[model, name]))
            else:
                others = [mask for (other, _), mask in known.items() if other == model]
                region = reduce(np.logical_or, others or [truth.mask])
                pairs.append(self._pair(outputs[model], None, name, region))
        return pairs

    def _pair(self, output: ModelOutput, truth: Maps | None, name: str, region: Array) -> TruthPair:
        region = region & output.maps.mask
        sides = [
            _within(x, output.maps, name, region) for x in (output.maps, truth) if x is not None
        ]
        spreads = [spread_of(side.meaningful(name)) for side in sides]
        limits = common_range([spread for spread in spreads if spread], from_zero=True)
        tiles = [
            Painter(side, self._sheet).scalar(name, spread, limits)
            for side, spread in zip(sides, spreads, strict=True)
        ]
        fitted = replace(tiles[0], grade=_grade(output, name))
        return TruthPair(output.record["model"], fitted, None if truth is None else tiles[1])

    def planes(self) -> list[dict[str, Any]]:
        """For the controls: each plane's name, its sides, its slices' names and the first shown."""
        if self.slices is None:
            return []
        space = self.slices.space
        return [
            {
                "name": space.plane_name(plane.normal),
                "sides": space.sides(plane.normal),
                "slices": [space.slice_name(plane.normal, k) for k in plane.places.tolist()],
                "start": plane.start,
            }
            for plane in self.slices.planes
        ]

    def has_voids(self) -> bool:
        """Whether any map means nothing in some of its voxels."""
        return any(output.maps.is_void(name).any() for output, name in self._spreads)

    def caveats(self) -> list[str]:
        """How the pictures differ from the maps, and how they are turned."""
        if self.slices is None:
            return ["These voxels do not form an image, so there are no slices to show."]
        space, caveats = self.slices.space, []
        if space.affine is None:
            caveats.append("The scan has no orientation, so left and right are not marked.")
        elif (tilt := space.tilt()) >= _NOTABLE_TILT:
            caveats.append(
                f"The slices are oblique: the marked sides are off by up to {tilt:.0f}°."
            )
        if thinned := [
            f"{len(plane.places)} of {plane.available} ({space.plane_name(plane.normal).lower()})"
            for plane in self.slices.planes
            if len(plane.places) < plane.available
        ]:
            caveats.append(f"To stay small, this file holds some of the slices: {listed(thinned)}.")
        if self.slices.step > 1:
            caveats.append(f"The pictures show one voxel in {self.slices.step} along each side.")
        return caveats


def galleries_of(contents: FolderContents, budget: float) -> list[Gallery]:
    """One gallery for each grid, the backdrop's first."""
    grids = [output.maps.grid for output in contents.models]
    if contents.backdrop is not None:
        grids.insert(0, Grid(contents.backdrop.mask.shape, contents.backdrop.affine))
    spaces: list[Space] = []
    for grid in grids:
        if not any(space.holds(grid) for space in spaces):
            spaces.append(Space(grid))
    galleries = [
        Gallery(space, contents, budget * sum(map(space.holds, grids)) / len(grids))
        for space in spaces
    ]
    return [gallery for gallery in galleries if gallery.models or gallery.mask]


def _grade(output: ModelOutput, name: str) -> str | None:
    entry = output.record["maps"].get(name)
    return entry.get("trust") if entry else None


def _is_not_measured(output: ModelOutput, name: str) -> bool:
    """A standard deviation goes with its parameter."""
    return _grade(output, name.removesuffix(SD)) == NOT_MEASURED


def _within(maps: Maps, fitted: Maps, name: str, mask: Array) -> Maps:
    """One map, which is void wherever the fitted one is."""
    images = {name: maps.image(name), "status": fitted.image("status")}
    return Maps(maps.grid, mask, {k: to_rows(x, mask) for k, x in images.items()}, fitted.info)


def _scalars(maps: Maps) -> list[str]:
    return [
        name
        for name, values in maps.rows.items()
        if values.ndim == 1 and name not in _NOT_SCALARS and not name.startswith(ARBITRARY)
    ]


def _is_direction(name: str, info: MapInfo) -> bool:
    return info.components == 3 and name.startswith(_DIRECTIONS)


def _bytes_per_voxel(maps: Maps) -> float:
    """What noisy maps take as PNG: 6 bits a scalar, 8 a direction, 20 color_FA and 2 the status."""
    directions = sum(_is_direction(*item) for item in maps.info.items())
    bits = 6 * len(_scalars(maps)) + 8 * directions + 2
    if "color_FA" in maps.rows:
        bits += 12
    return bits / 8
