"""Which of a folder's maps open its report."""

from collections.abc import Sequence

from dwimaps.core.grades import WEAK
from dwimaps.report.gallery import ModelTiles
from dwimaps.report.tiles import SD, Tile

_MOST = 6
# What readers look for first. Other maps follow in their models' own order.
_FAMILIAR = (
    *("color_FA", "FA", "uFA", "MD", "ADC", "MK", "f_total", "f_cells", "f", "R", "WXR"),
    *("NDI", "ODI", "t_ex", "f_soma", "fH", "fR"),
)


def main_maps(models: Sequence[ModelTiles]) -> list[tuple[str, Tile]]:
    """A few maps of different names, each with the model that measures it best."""
    candidates = [
        (model, tile)
        for model in models
        for tile in model.shown
        if tile.picture and not tile.name.endswith(SD) and tile.name != "S0"
    ]
    best: dict[str, tuple[str, Tile]] = {}
    for model, tile in sorted(candidates, key=lambda pair: _rank(*pair)):
        best.setdefault(tile.name, (model.record["model"], tile))
    # Shares of one tissue come from one model, since another would count its cells as axons.
    with_cells = best.get("f_cells", ("",))[0]
    for model, tile in candidates:
        if model.record["model"] == with_cells and tile.name in ("f", "f_total"):
            best[tile.name] = with_cells, tile
    names = list(dict.fromkeys([*_FAMILIAR, *(tile.name for _, tile in candidates)]))
    return [best[name] for name in names if name in best][:_MOST]


def _rank(model: ModelTiles, tile: Tile) -> tuple[bool, float, int, int]:
    """Lowest for the best: by grade, then variance explained, voxels fitted, and notices."""
    entry = model.record["maps"].get(tile.name)
    explained = entry.get("explained", 0.0) if entry else 0.0
    voxels = model.record["inputs"]["voxels"]
    return tile.grade == WEAK, -explained, -voxels, len(model.record["notices"])
