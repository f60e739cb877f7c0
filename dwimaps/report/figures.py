"""Matplotlib figures as bytes."""

import threading
import warnings
from collections.abc import Callable
from io import BytesIO
from typing import TYPE_CHECKING

from dwimaps.results.side_files import PICTURE_SOFTWARE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130
# Matplotlib's settings and Python's filters of warnings are the whole process's.
_drawing = threading.Lock()


def to_png(figure: "Figure", software: str | None = None) -> bytes:
    """The figure as a PNG that is the same on every run."""
    stream = BytesIO()
    figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": software})
    return stream.getvalue()


def side_picture(draw: Callable[[], "Figure"]) -> bytes:
    """A PNG that is marked as ours, of a figure that holds names from users. Those stay text."""
    from matplotlib import rc_context

    with _drawing, rc_context({"text.parse_math": False}), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return to_png(draw(), PICTURE_SOFTWARE)
