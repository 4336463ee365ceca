"""Removes each safety rule in turn from a copy of the code, and expects a test to fail.

The rules are found in the source, so a new one is included without being listed: every `if` in
`labrig/safety/` that yields a cause, a hold, a doubt or a warning, and every call by which a guard
acts on a rule. What the runner does about them lies outside that folder, and is in `_ACTIONS`.
"""

import ast
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

_ROOT = Path(__file__).parent.parent
_COPIED = (
    "benchmarks",
    "drivers",
    "estimators",
    "labrig",
    "mock_instruments",
    "protocols",
    "tests",
)
_ACTING = {"_trip", "_overheat", "_warn", "_check_bound", "_check_cold", "_compare"}
_TESTS = "tests/labrig/safety"
_RUNS = "test_runs.py"
_LIKELIEST = {
    "chamber": "test_chamber.py",
    "rig_guard": "test_chamber.py",
    "electrical": "test_electrical.py",
    "identity": "test_identity.py",
    "probation": "test_broken_from_the_start.py",
    "thermocouples": "test_thermocouples.py",
}
"""The tests to try first for a module, only to save time."""

_ACTIONS = {
    "climate": ("chamber.set_temperature(", "chamber.stop("),
    "channel": (
        "look.voltage_mismatch(",
        "look.impedance_mismatch(",
        "self.station.halt(Outcome('tripped', f'cell",
    ),
    "bench": (
        "self._guard.hold(",
        "self._guard.limited(",
        "self._probe(powered)",
        "self._probe(powered=False)",
        "self.check_limits(",
    ),
    "acquisition": (
        "self.guard.electrical(",
        "self.guard.impedance(",
        "self.guard.temperatures(",
        "self.guard.estimated(estimate)",
        "self.rig_guard.chamber(",
        "self.rig_guard.check(",
    ),
}
"""By module of `labrig/running/`, how the calls begin that are removed."""

_PARTS = {
    "labrig/safety/thermocouples.py": {"self._probation.read(": "None"},
    "labrig/safety/thermometers.py": {"self.unproven(": "[]"},
    "protocols/equilibrium.py": {"_apart(": "False"},
}
"""By file, how calls begin that are rules though they yield no words, and what replaces each."""


class Mutant(NamedTuple):
    path: Path
    node: ast.expr
    replacement: str

    @property
    def name(self) -> str:
        return f"{self.path.as_posix()}:{self.node.lineno} {ast.unparse(self.node)[:70]}"

    def applied_to(self, source: str) -> str:
        lines, node = source.encode().splitlines(keepends=True), self.node
        assert node.end_lineno is not None
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :]
        after += b"".join(lines[node.end_lineno :])
        return before.decode() + self.replacement + after.decode()


def _called(node: ast.AST) -> str:
    if not isinstance(node, ast.Call):
        return ""
    return str(getattr(node.func, "attr", getattr(node.func, "id", "")))


def _is_finding(node: ast.AST | None) -> bool:
    """Whether it is the text of a cause or a doubt, or makes a hold."""
    if isinstance(node, ast.Constant):
        return bool(node.value) and isinstance(node.value, str)
    if isinstance(node, ast.Name):
        return node.id == "cause" or node.id in ("_FELL", "_LEAPT", "_OFF")
    if isinstance(node, ast.BoolOp):
        return any(map(_is_finding, node.values))
    made = node is not None and _called(node) in ("Hold", "_cause")
    return made or isinstance(node, ast.JoinedStr)


def _rules(path: Path, tree: ast.AST) -> Iterator[Mutant]:
    for node in ast.walk(tree):
        if isinstance(node, ast.If):
            last = node.body[-1]
            if isinstance(last, ast.Return | ast.Assign) and _is_finding(last.value):
                yield Mutant(path, node.test, "False")
        elif isinstance(node, ast.Expr) and _called(node.value) in _ACTING:
            yield Mutant(path, node.value, "None")
        elif isinstance(node, ast.Call) and _called(node).startswith(("hold", "_hold")):
            yield Mutant(path, node, "None")
        elif isinstance(node, ast.Call) and _called(node) in ("with_allowance", "with_points"):
            yield Mutant(path, node, ast.unparse(node.args[-1]))
        elif (
            isinstance(node, ast.Call)
            and _called(node) == "Reading"
            and "bound" in ast.unparse(node)
        ):
            yield Mutant(path, node, "UNKNOWN")


def mutants() -> Iterator[Mutant]:
    for file in sorted((_ROOT / "labrig" / "safety").glob("*.py")):
        yield from _rules(file.relative_to(_ROOT), ast.parse(file.read_text("utf-8")))
    for module, beginnings in _ACTIONS.items():
        yield from _calls(
            Path("labrig", "running", f"{module}.py"), dict.fromkeys(beginnings, "None")
        )
    for name, replacements in _PARTS.items():
        yield from _calls(Path(name), replacements)


def _calls(path: Path, replacements: Mapping[str, str]) -> Iterator[Mutant]:
    tree = ast.parse((_ROOT / path).read_text("utf-8"))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for beginning, replacement in replacements.items():
        if not (found := [call for call in calls if ast.unparse(call).startswith(beginning)]):
            raise LookupError(f"{path} no longer calls {beginning}")
        yield from (Mutant(path, call, replacement) for call in found)


def _tests_pass(copy: Path, *arguments: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", *arguments]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, timeout=1200)
    if done.returncode not in (0, 1):
        raise RuntimeError(f"the tests could not be run: {done.stdout.decode()[-2000:]}")
    return done.returncode == 0


def _quickest_first(copy: Path) -> list[str]:
    """The test functions, which must all pass while no rule is removed."""
    if not _tests_pass(copy, _TESTS, "--junitxml=times.xml"):
        raise RuntimeError("the tests fail with no rule removed")
    seconds: dict[str, float] = defaultdict(float)
    for case in ElementTree.parse(copy / "times.xml").iter("testcase"):
        module, function = case.attrib["classname"], case.attrib["name"].partition("[")[0]
        seconds[f"{module.replace('.', '/')}.py::{function}"] += float(case.attrib["time"])
    return sorted(seconds, key=seconds.__getitem__)


def _rewrite(file: Path, source: str) -> None:
    """A cached module could hide a change that keeps the file's size and time."""
    file.write_text(source, "utf-8")
    for cached in file.parent.glob(f"__pycache__/{file.stem}.*"):
        cached.unlink()


def _survives(mutant: Mutant, copy: Path, tests: Sequence[str]) -> bool:
    file = copy / mutant.path
    source = file.read_text("utf-8")
    first = _LIKELIEST.get(mutant.path.stem, "") if mutant.path.parent.name == "safety" else _RUNS
    ordered = sorted(tests, key=lambda test: (first not in test, _RUNS in test))
    _rewrite(file, mutant.applied_to(source))
    try:
        return _tests_pass(copy, *ordered)
    finally:
        _rewrite(file, source)


def mutation_run(folder: Path, only: Sequence[Mutant] = ()) -> dict[str, Any]:
    copy, chosen = folder / "copy", only or list(mutants())
    for name in _COPIED:
        shutil.copytree(_ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(_ROOT / "pyproject.toml", copy)
    tests = _quickest_first(copy)
    survivors = [mutant.name for mutant in chosen if _survives(mutant, copy, tests)]
    return {"removed": len(chosen), "caught": len(chosen) - len(survivors), "survivors": survivors}
