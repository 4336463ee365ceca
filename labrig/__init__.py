"""labrig's Python API: these names, and nothing else in the package, are public."""

import importlib
from typing import TYPE_CHECKING, Any

from labrig._version import __version__
from labrig.errors import InputError

if TYPE_CHECKING:
    from labrig.api import Estimate, Estimator, Fit, Run, open_run, start
    from labrig.api_fits import calibrate, identify, ocv

__all__ = [
    "Estimate",
    "Estimator",
    "Fit",
    "InputError",
    "Run",
    "__version__",
    "calibrate",
    "identify",
    "ocv",
    "open_run",
    "start",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts quickly.
    if name not in __all__:
        raise AttributeError(f"module 'labrig' has no attribute {name!r}")
    module = "api_fits" if name in ("calibrate", "identify", "ocv") else "api"
    with importlib.import_module("labrig.own_packages").in_place():
        globals()[name] = getattr(importlib.import_module(f"labrig.{module}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
