"""The tiles of a folder, grouped by grid, so that one slider moves all that lie on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from dwimaps.core.grid import Grid, to_rows
from dwimaps.core.maps import MapInfo, Maps
from dwimaps.report.contents import FolderContents
from dwimaps.report.scales import Spread, common_range, spread_of
from dwimaps.report.slices import Slices
from dwimaps.report.space import Space
from dwimaps.report.tiles import SD, Painter, Tile, anatomy_picture, mask_tile
from dwimaps.report.wording import listed

_ARBITRARY = "arbitrary_"
# BIC means something only as a difference between models, which has its own section.
_NOT_SCALARS = ("BIC", "status", "labels", "best_model")
_DIRECTIONS = ("direction", "V1", "color_FA")
_NOTABLE_TILT = 5.0


class Gallery:
    """Everything that lies on one grid, in about `budget` bytes of pictures.

    Maps of one name and unit share a colour scale, whichever model they come from.
    """

    def __init__(self, space: Space, contents: FolderContents, budget: float) -> None:
        self.models = [output for output in contents.models if space.holds(output.maps.grid)]
        truth, best = (
            maps if maps is not None and space.holds(maps.grid) else None
            for maps in (contents.truth, contents.best_model)
        )
        backdrop = contents.backdrop
        if backdrop is not None and not space.holds(Grid(backdrop.mask.shape, backdrop.affine)):
            backdrop = None
        everything = [output.maps for output in self.models]
        self._spreads = {
            (maps, name): spread_of(maps.rows[name])
            for maps in everything
            for name in _scalars(maps)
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
        self.tiles = [self._tiles(output.maps) for output in self.models]
        self.true_and_fitted = self._pairs(truth, contents.truth_table) if truth else []
        self.best_model = None
        if best and self.slices:
            painter = Painter(best, self._sheet)
            self.best_model = painter.labels("best_model", len(contents.compared))

    def _tiles(self, maps: Maps) -> list[Tile]:
        painter, scalars, tiles = Painter(maps, self._sheet), _scalars(maps), []
        for name in maps.rows:
            if name in scalars and not name.endswith(SD):
                tiles += [self._scalar(painter, maps, n) for n in (name, name + SD) if n in scalars]
            elif _is_direction(name, maps.info[name]):
                tiles.append(painter.direction(name))
        if self._sheet is not None and "status" in maps.rows:
            tiles.append(painter.status())
        return [tile for tile in tiles if tile.picture or tile.facts or tile.key]

    def _scalar(self, painter: Painter, maps: Maps, name: str) -> Tile:
        alike: list[Spread] = [
            spread
            for (other, called), spread in self._spreads.items()
            if spread and called == name and other.info[name].unit == maps.info[name].unit
        ]
        return painter.scalar(name, self._spreads[maps, name], common_range(alike))

    def _pairs(self, truth: Maps, table: Sequence[dict[str, Any]]) -> list[Tile]:
        """True and fitted maps, both only where there is a truth to compare with."""
        judged = {row["model"] for row in table}
        sides = [("true", truth)]
        sides += [("fitted", x.maps) for x in self.models if x.record["model"] in judged]
        tiles = []
        for name in _scalars(truth):
            known = truth.mask & np.isfinite(truth.image(name))
            parts = [
                Maps(maps.grid, known, {name: to_rows(maps.image(name), known)}, maps.info)
                for _, maps in sides
            ]
            spreads = [spread_of(part.rows[name]) for part in parts]
            limits = common_range([spread for spread in spreads if spread], from_zero=True)
            for (side, _), part, spread in zip(sides, parts, spreads, strict=True):
                tile = Painter(part, self._sheet).scalar(name, spread, limits)
                tiles.append(replace(tile, name=f"{name}, {side}"))
        return tiles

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

    def remarks(self) -> list[str]:
        """How the pictures differ from the maps, and how they are turned."""
        if self.slices is None:
            return ["These voxels do not form an image, so there are no slices to show."]
        space, remarks = self.slices.space, []
        if space.affine is None:
            remarks.append("The scan has no orientation, so left and right are not marked.")
        elif (tilt := space.tilt()) >= _NOTABLE_TILT:
            remarks.append(
                f"The slices are oblique: the marked sides are off by up to {tilt:.0f}°."
            )
        if thinned := [
            f"{len(plane.places)} of {plane.available} ({space.plane_name(plane.normal).lower()})"
            for plane in self.slices.planes
            if len(plane.places) < plane.available
        ]:
            remarks.append(f"To stay small, this file holds some of the slices: {listed(thinned)}.")
        if self.slices.step > 1:
            remarks.append(f"The pictures show one voxel in {self.slices.step} along each side.")
        return remarks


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


def _scalars(maps: Maps) -> list[str]:
    return [
        name
        for name, values in maps.rows.items()
        if values.ndim == 1 and name not in _NOT_SCALARS and not name.startswith(_ARBITRARY)
    ]


def _is_direction(name: str, info: MapInfo) -> bool:
    return info.components == 3 and name.startswith(_DIRECTIONS)


def _bytes_per_voxel(maps: Maps) -> float:
    """What noisy maps take as PNG: 6 bits a scalar, 8 a direction, 20 color_FA and 2 the status."""
    directions = sum(_is_direction(*item) for item in maps.info.items())
    return (6 * len(_scalars(maps)) + 8 * directions + 12 * ("color_FA" in maps.rows) + 2) / 8
