"""The [substrate] table of a configuration."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.arrays import as_direction, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.image.config import read_segmentation
from dwimaps.simulation.orientations import EVEN_DISPERSION, LEAST_DISPERSION, Orientations
from dwimaps.simulation.substrate import COMPARTMENTS, DENSEST, EXTRA, Medium, Tissue
from dwimaps.simulation.tubes.config import MORPHOLOGY_KEYS, morphology_keys_used, read_morphology

MOST_CYLINDERS = 100_000
MOST_AXES = 1000

_TURNED = ("kind", "axis", "shares", "dispersion")
_FIBRE = (*_TURNED, "radius", "g_ratio", "permeability")
_KEYS = {
    "free": ("kind", "axis"),
    "cylinder": _FIBRE,
    "sphere": ("kind", "radius", "permeability"),
    "packed": (*_FIBRE, "density", "count", "radius_sd", "distribution", "gap"),
    "image": (*_TURNED, "permeability", "image", "voxel_size", "labels", "edges"),
    "hexagonal": (*_FIBRE, "density"),
    "square": (*_FIBRE, "density"),
}
_OF_AXONS = {
    *("radius", "radius_sd", "distribution", "g_ratio", "gap"),
    *("beading", "bead_spacing", "undulation", "wavelength"),
}
_JAMMING = 0.84
_ROUNDED_SHARES = 0.011  # Thirds may be written as 0.33.
_SLOWEST_WATER = 0.005  # µm²/ms. Free water is 0.003 in mm²/s.


def read_tissue(values: Any, notices: list[str]) -> Tissue:
    """The tissue that the table describes. Keys that do not apply to it get a notice."""
    known = dict.fromkeys((*_KEYS["packed"], *MORPHOLOGY_KEYS, *_KEYS["image"], *COMPARTMENTS))
    table = ConfigSection(values, "substrate", known)
    kind = table.choice("kind", _KEYS)
    tissue = Tissue(kind, (None, None, None), **_geometry(table, kind, notices))
    needed = _needed_media(tissue)
    *media, cell = (_medium(table, name) if name in needed else None for name in COMPARTMENTS)
    used = {*_keys_used(tissue), *needed}
    if unused := [key for key in table.values if key not in used]:
        notice = f"This {kind} substrate does not use {', '.join(unused)}."
        if "myelin" in unused and kind != "image":
            notice += " A sheath needs cylinders with a g_ratio below 1."
        notices.append(note(notice))
    if cell:
        own = _medium_table(table, "cell").number("permeability", 0, np.inf, tissue.permeability)
        tissue = replace(tissue, cell=cell, cell_permeability=own)
    fastest = max(medium.diffusivity for medium in (*media, cell) if medium)
    if fastest < _SLOWEST_WATER:
        raise InputError(
            f"The largest diffusivity is {fastest:g}, which looks like mm²/s or m²/s. Give it in "
            "µm²/ms: free water at body temperature has 3."
        )
    return replace(tissue, media=tuple(media))


def _keys_used(tissue: Tissue) -> set[str]:
    if tissue.kind != "packed":
        return set(_KEYS[tissue.kind])
    keys = {*_KEYS["packed"], *morphology_keys_used(tissue.morphology)}
    return keys if tissue.density else keys - _OF_AXONS


def _geometry(table: ConfigSection, kind: str, notices: list[str]) -> dict[str, Any]:
    if kind == "free":
        return {"orientations": Orientations(_axes(table)[:1])}
    shape: dict[str, Any] = {"permeability": table.number("permeability", 0, np.inf, 0.0)}
    if kind == "sphere":
        return shape | {"radius": table.number("radius", 0.01, 1000)}
    axes = _axes(table)
    shape["orientations"] = Orientations(axes, _shares(table, len(axes)), _dispersion(table))
    if kind == "image":
        return shape | {"segmentation": read_segmentation(table, notices)}
    morphology = shape["morphology"] = read_morphology(table) if kind == "packed" else None
    if morphology and morphology.cell_density and table.number("density", 0, np.inf) == 0:
        return shape | {"count": table.count("count", 1, MOST_CYLINDERS, 1000)}
    radius = shape["radius"] = table.number("radius", 0.01, 1000)
    shape["g_ratio"] = table.number("g_ratio", 0.05, 1, 1.0)
    if kind != "cylinder":
        shape["density"] = _density(table, kind)
    if kind == "packed":
        shape["count"] = table.count("count", 1, MOST_CYLINDERS, 1000)
        shape["radius_sd"] = table.number("radius_sd", 0, radius, 0.0)
        shape["distribution"] = table.choice("distribution", ("gaussian", "gamma"), "gaussian")
        shape["gap"] = table.number("gap", 0.001, 0.1, Tissue.gap)
        if shape["density"] * (1 + shape["gap"]) ** 2 > _JAMMING:
            raise InputError(
                f"A gap of {shape['gap']:g} leaves no room for density {shape['density']:g}. "
                "Lower substrate.gap or substrate.density."
            )
    return shape


def _axes(table: ConfigSection) -> tuple[tuple[float, ...], ...]:
    """One direction, or a list of them, as unit vectors."""
    given = table.get("axis", "z")
    several = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    axes = list(given) if several and not all(map(_is_number, given)) else [given]
    if len(axes) > MOST_AXES:
        raise InputError(
            f"substrate.axis lists {len(axes):,} axes, and the limit is {MOST_AXES:,}. Use fewer, "
            "and spread them with substrate.dispersion."
        )
    name = "substrate.axis" if len(axes) == 1 else "Each axis in substrate.axis"
    return tuple(tuple(as_direction(axis, name).tolist()) for axis in axes)


def _is_number(value: Any) -> bool:
    try:
        return np.array(value, float).ndim == 0
    except (TypeError, ValueError):
        return False


def _shares(table: ConfigSection, count: int) -> tuple[float, ...]:
    shares = as_floats(table.get("shares", [1 / count] * count), "substrate.shares")
    if shares.shape != (count,):
        raise InputError(
            f"substrate.shares must list one number for each axis, and substrate.axis has {count}. "
            "A crossing is written as axis = [[1, 0, 0], [0, 1, 0]] and shares = [0.6, 0.4]."
        )
    if not ((shares >= 0).all() and abs(shares.sum() - 1) <= _ROUNDED_SHARES):
        raise InputError(
            f"substrate.shares is {table.get('shares')!r:.60}. Give shares from 0 to 1 that sum "
            "to 1."
        )
    return tuple((shares / shares.sum()).tolist())


def _dispersion(table: ConfigSection) -> float:
    dispersion = table.number("dispersion", 0, np.inf, 0.0)
    if dispersion > EVEN_DISPERSION or 0 < dispersion < LEAST_DISPERSION:
        raise InputError(
            f"substrate.dispersion is {dispersion:g}. Give the fibres' root mean square angle to "
            f"their axis in degrees: 0 for parallel fibres, or from {LEAST_DISPERSION:g} to "
            f"{EVEN_DISPERSION:.1f}, which is an even spread."
        )
    return dispersion


def _density(table: ConfigSection, kind: str) -> float:
    density = table.number("density", 0.001, np.inf)
    if density > DENSEST[kind]:
        other = " A hexagonal lattice goes further." if density < DENSEST["hexagonal"] else ""
        raise InputError(
            f"substrate.density is {density:g}, but a {kind} substrate can fill at most "
            f"{DENSEST[kind]:g} of the volume. Lower it.{other}"
        )
    return density


def _needed_media(tissue: Tissue) -> tuple[str, ...]:
    needed = tissue.volume_fractions > 0
    needed[EXTRA] |= tissue.solitary and tissue.permeability > 0
    return tuple(name for name, is_needed in zip(COMPARTMENTS, needed, strict=True) if is_needed)


def _medium_table(substrate: ConfigSection, name: str) -> ConfigSection:
    keys = ("diffusivity", "concentration", "t2", *["permeability"] * (name == "cell"))
    return ConfigSection(substrate.get(name), substrate.name(name), keys)


def _medium(substrate: ConfigSection, name: str) -> Medium:
    if name not in substrate:
        raise InputError(
            f"substrate.{name} is missing. Add it with its diffusivity in µm²/ms, such as "
            f"{name} = {{ diffusivity = 2.0 }}."
        )
    table = _medium_table(substrate, name)
    t2 = table.number("t2", 0, np.inf, np.inf)
    if t2 < 1:
        raise InputError(f"{table.name('t2')} is {t2:g}, which looks like seconds. Give it in ms.")
    diffusivity = table.number("diffusivity", 0, 100)
    return Medium(diffusivity, table.number("concentration", 0, 1000, 1.0), t2)
