"""Immobile water, which fixed tissue has."""

from dwimaps.models.compartment import Compartment


def dot() -> float:
    return 1.0


DOT = Compartment("dot", dot, role="added", equation="1")
