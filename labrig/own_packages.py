"""Keeps labrig's top-level packages apart from a lab's own of the same names.

Many labs have a `drivers` or `protocols` folder beside their scripts. Python finds that one first,
and has room for only one module of a name. So labrig's modules are put in place while it imports
what it needs, and the lab's are put back after.
"""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

_NAMES = ("drivers", "estimators", "protocols", "mock_instruments")
"""Each after those that it imports."""
_HOME = Path(__file__).resolve().parent.parent

_set_aside: dict[str, ModuleType] = {}
"""Our modules, while the lab's have their names."""
_lock = threading.RLock()


def hidden() -> dict[str, str]:
    """For each of our names that an import would find elsewhere, the file or folder it finds."""
    found = {}
    for name in _NAMES:
        module = sys.modules.get(name)
        spec = getattr(module, "__spec__", None) if module else importlib.util.find_spec(name)
        origin = spec and spec.origin
        if (module or spec) and not (origin and Path(origin).resolve().parent == _HOME / name):
            found[name] = origin or repr(module)
    return found


@contextlib.contextmanager
def in_place() -> Iterator[None]:
    """Inside, our names import our packages. Where nothing hides them, it does nothing."""
    if not (names := list(hidden())):
        yield
        return
    with _lock:
        theirs = _take(sys.modules, names)
        sys.modules.update(_take(_set_aside, names))
        try:
            for name in names:
                if name not in sys.modules:
                    _import(name)
            yield
        finally:
            _set_aside.update(_take(sys.modules, names))
            sys.modules.update(theirs)


def _take(modules: dict[str, ModuleType], packages: list[str]) -> dict[str, ModuleType]:
    return {name: modules.pop(name) for name in list(modules) if name.split(".")[0] in packages}


def _import(name: str) -> None:
    spec = PathFinder.find_spec(name, [str(_HOME)])
    if not (spec and spec.loader):
        raise ImportError(f"labrig's package {name} is missing from {_HOME}; install labrig again")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
