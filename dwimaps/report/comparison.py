"""Measured against fitted signal, along and across the fibres."""

from pathlib import Path
from typing import Any


def save_comparison_picture(path: Path, record: dict[str, Any]) -> None:
    """Write the picture of a comparison's record as PNG."""
