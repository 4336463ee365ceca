"""labrig's Python API: these names, and nothing else in the package, are public."""

import importlib
from typing import TYPE_CHECKING, Any

from labrig._version import __version__
from labrig.errors import InputError

if TYPE_CHECKING:
    from labrig.api import Estimate, Estimator, Run, open_run, start

__all__ = ["Estimate", "Estimator", "InputError", "Run", "__version__", "open_run", "start"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts quickly.
    if name in __all__:
        return getattr(importlib.import_module("labrig.api"), name)
    raise AttributeError(f"module 'labrig' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
