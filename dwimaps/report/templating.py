"""The Jinja2 environment that every page is made in."""

from base64 import b64encode
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dwimaps.core.version import __version__
from dwimaps.report import wording
from dwimaps.report.blocks import Folded, Link, Notice, Picture, Plots, Table
from dwimaps.report.charts import Drawing
from dwimaps.report.strips import StripDrawing, Strips
from dwimaps.results.side_files import GENERATOR_TAG

_KINDS = (
    (type(None), "missing"),
    (bool | np.bool_, "badge"),
    (Real, "number"),
    (Link, "link"),
    (Table, "table"),
    (Picture, "picture"),
    (Notice, "notice"),
    (Plots, "plots"),
    (Strips, "strips"),
    (Folded, "folded"),
)


def render(template: str, **values: Any) -> str:
    """Fill a template of the templates folder. Every value is escaped."""
    return _environment().get_template(template).render(values)


def data_address(content: bytes, media_type: str) -> str:
    """A data: URL, by which a page holds its own pictures."""
    return f"data:{media_type};base64,{b64encode(content).decode('ascii')}"


def _kind(value: Any) -> str:
    return next((name for kind, name in _KINDS if isinstance(value, kind)), "text")


def _harmless(href: str) -> str:
    """A file whose name holds a colon must not pass for a scheme, such as javascript."""
    is_web = href.startswith(("https://", "http://"))
    return "./" + href if ":" in href.partition("/")[0] and not is_web else href


@cache
def _environment() -> Environment:
    loader = PackageLoader("dwimaps.report")
    environment = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        kind=_kind,
        harmless=_harmless,
        data_address=data_address,
        number=wording.number,
        counted=wording.counted,
        listed=wording.listed,
        share=wording.share,
    )
    environment.globals.update(
        generator_tag=Markup(GENERATOR_TAG),
        version=__version__,
        chart_drawing=Drawing,
        strip_drawing=StripDrawing,
        asset=lambda name: Markup(loader.get_source(environment, name)[0]),
    )
    return environment
