import tempfile
from pathlib import Path

from hypothesis.configuration import set_hypothesis_home_dir

# Keep Hypothesis's caches out of the checkout, which may be read-only.
set_hypothesis_home_dir(Path(tempfile.gettempdir()) / "dwimaps-hypothesis")
