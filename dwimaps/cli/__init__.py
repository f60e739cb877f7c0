"""The command line: it parses, calls a public function, and shows what comes back."""

from dwimaps.cli.app import main

__all__ = ["main"]
