"""The picture of one scan's profiles."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dwimaps.regions.model_maps import is_of_tissue
from dwimaps.regions.profiles import Profile
from dwimaps.report.colours import DISTINCT
from dwimaps.report.figures import side_picture
from dwimaps.report.wording import shortened, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4
_TRACTS_A_PANEL = 6
_MOST_PANELS = 48
_PANEL_INCHES = (3.0, 2.3)


def profile_picture(profiles: Sequence[Profile]) -> bytes:
    """A PNG with a panel for each map of the tissue, or several where there are many tracts."""
    tracts = {name: place for place, name in enumerate(dict.fromkeys(x.tract for x in profiles))}
    panels: dict[tuple[str, str, int], list[Profile]] = {}
    for profile in sorted(profiles, key=lambda profile: profile.model):
        if is_of_tissue(profile.map):
            key = (profile.model, profile.map, tracts[profile.tract] // _TRACTS_A_PANEL)
            panels.setdefault(key, []).append(profile)
    return side_picture(partial(_figure, list(panels.values())))


def _figure(panels: list[list[Profile]]) -> "Figure":
    from matplotlib.figure import Figure

    shown = panels[:_MOST_PANELS]
    rows, (width, height) = max(-(-len(shown) // _COLUMNS), 1), _PANEL_INCHES
    figure = Figure(figsize=(_COLUMNS * width, rows * height + 0.6), layout="constrained")
    keyed: set[str] = set()
    for place, profiles in enumerate(shown, 1):
        # Each set of tracts is named once, in its first panel.
        _draw(figure.add_subplot(rows, _COLUMNS, place), profiles, profiles[0].tract not in keyed)
        keyed.add(profiles[0].tract)
    title = "Mean ± sd over the streamlines. Point 0 is the left, back or lower end."
    if len(shown) < len(panels):
        title += f" These are the first {len(shown)} panels of {len(panels)}; the table has all."
    figure.suptitle(title, fontsize=10)
    return figure


def _draw(axes: Any, profiles: list[Profile], with_key: bool) -> None:
    for profile, colour in zip(profiles, DISTINCT, strict=False):
        points, mean, sd = range(len(profile.mean)), np.array(profile.mean), np.array(profile.sd)
        axes.fill_between(points, mean - sd, mean + sd, color=colour, alpha=0.15, linewidth=0)
        # Matplotlib hides an entry that starts with an underscore.
        axes.plot(points, mean, color=colour, label=f" {shortened(profile.tract, 28)}")
    first = profiles[0]
    axes.set_title(f"{first.model}: {with_unit(first.map, first.unit)}", fontsize=9, loc="left")
    axes.set_xlabel("point", fontsize=8)
    axes.set_xlim(0, len(first.mean) - 1)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    if with_key:
        axes.legend(fontsize=7, framealpha=0.6)
