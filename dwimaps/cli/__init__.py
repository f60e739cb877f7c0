"""The command line: it parses, calls a public function, and shows what comes back."""

import atexit
import gc
import os
import sys

from dwimaps.core.console import program

__all__ = ["main"]


def main() -> None:
    """Run `dwimaps`."""
    # Importing and compiling make many objects that last, and collecting among them is slow.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)  # Likewise at the end.
    # All work is spread over threads of our own. BLAS's would only spin beside them as it loads.
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with program():
        # Imported only now, so that Ctrl-C is already dealt with.
        from dwimaps.cli.app import app_for

        app_for(sys.argv[1:])(prog_name="dwimaps")
