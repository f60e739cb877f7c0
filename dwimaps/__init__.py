"""Maps of tissue microstructure from diffusion MRI.

    scan = dwimaps.load("dwi.nii.gz")
    result = dwimaps.fit(scan, "dki", mask="auto")
    result["MK"]

b is in s/mm², times in ms, lengths in µm and diffusivities in µm²/ms.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dwimaps.core.version import __version__

if TYPE_CHECKING:
    from dwimaps.core.acquisition import Acquisition
    from dwimaps.core.errors import InputError
    from dwimaps.core.parameter import Parameter
    from dwimaps.core.scan import Scan
    from dwimaps.io.load import load
    from dwimaps.models.compartment import Compartment
    from dwimaps.models.registry import register_compartment
    from dwimaps.pipeline.bids import run_bids
    from dwimaps.pipeline.calibration import calibrate
    from dwimaps.pipeline.catalogue import list_models
    from dwimaps.pipeline.check import check
    from dwimaps.pipeline.compare import compare
    from dwimaps.pipeline.demo import demo
    from dwimaps.pipeline.fit import fit
    from dwimaps.pipeline.predict import predict
    from dwimaps.pipeline.result import Result, Results, load_result
    from dwimaps.pipeline.roi import roi
    from dwimaps.pipeline.simulate import simulate
    from dwimaps.pipeline.stats import stats
    from dwimaps.validation import validate

# Each name is imported when first used, so that `dwimaps --help` need not wait for NumPy.
_HOMES = {
    "Acquisition": "core.acquisition",
    "Compartment": "models.compartment",
    "InputError": "core.errors",
    "Parameter": "core.parameter",
    "Result": "pipeline.result",
    "Results": "pipeline.result",
    "Scan": "core.scan",
    "calibrate": "pipeline.calibration",
    "check": "pipeline.check",
    "compare": "pipeline.compare",
    "demo": "pipeline.demo",
    "fit": "pipeline.fit",
    "list_models": "pipeline.catalogue",
    "load": "io.load",
    "load_result": "pipeline.result",
    "predict": "pipeline.predict",
    "register_compartment": "models.registry",
    "roi": "pipeline.roi",
    "run_bids": "pipeline.bids",
    "simulate": "pipeline.simulate",
    "stats": "pipeline.stats",
    "validate": "validation",
}

__all__ = [
    "Acquisition",
    "Compartment",
    "InputError",
    "Parameter",
    "Result",
    "Results",
    "Scan",
    "__version__",
    "calibrate",
    "check",
    "compare",
    "demo",
    "fit",
    "list_models",
    "load",
    "load_result",
    "predict",
    "register_compartment",
    "roi",
    "run_bids",
    "simulate",
    "stats",
    "validate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("dipy", "simulation"):
            return import_module(f"dwimaps.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'dwimaps' has no attribute '{name}'")
        return getattr(import_module(f"dwimaps.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__]
