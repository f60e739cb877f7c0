"""Immobile water, which fixed tissue has."""

from dwimaps.models.compartment import Compartment

DOT = Compartment("dot", lambda: 1.0, role="added", equation="1")
