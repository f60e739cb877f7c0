"""The report of an output folder."""

from dwimaps.report.contents import GENERATOR_TAG, FolderContents


def render_folder(contents: FolderContents) -> str:
    """The page, as one self-contained HTML text."""
    return f"<!doctype html>{GENERATOR_TAG}"
