"""Follows each page of the manual in an empty folder.

A block that starts with `# name.ext` is saved under that name. Other Python blocks run, and so does
each line of an `sh` block. A line marked `# leave running` goes on in the background.
"""

import contextlib
import re
import shlex
import textwrap
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.__main__ import BENCHMARKS
from drivers.registry import find_driver
from labrig.recording.schema import STREAMS
from mock_instruments.faults import Switches
from protocols import steps
from tests.support import ROOT, transcript

PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SETTINGS = ROOT / "labrig" / "settings"
NEED_PUBLIC_DATA = ("accuracy", "calibrate", "method", "profiles")
UNDER_WAY = re.compile(r"Simulating|http://\S+\s|step 1 ")


def text(page):
    return PAGES[page].read_text("utf-8")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", text(page), re.S | re.M)


def start_in_background(arguments, stack):
    log = Path(f"terminal-{len(list(Path().glob('terminal-*')))}.txt")
    process = stack.enter_context(harness.started(log, *arguments))
    harness.wait_for(lambda: UNDER_WAY.search(harness.printed(log)) or process.poll() is not None)
    assert process.poll() is None, harness.printed(log)
    return process


def follow(page, cli):
    """Returns how many blocks and commands it acted on."""
    names, running, count = {}, {}, 0
    with contextlib.ExitStack() as stack:
        for language, block in blocks(page):
            if name := re.match(r"# (\S+\.\w+)\n", block):
                Path(name[1]).write_text(block[name.end() :], "utf-8")
            elif language == "python":
                exec(block, names)
                count += 1
            for line in block.splitlines() if language == "sh" else ():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "labrig"
                count += 1
                if line.endswith("# leave running"):
                    running[arguments[0]] = start_in_background(arguments, stack)
                    continue
                cli(*arguments)
                if arguments[0] == "stop":
                    assert running["run"].wait(60) == 130
    return count


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```sh" in text(page) or page == "python"]
)
def test_following_a_page(page, cli, request):
    if page in NEED_PUBLIC_DATA:
        request.getfixturevalue("shared")
    assert follow(page, cli)
    if page == "calibrate":
        check_the_characterised_cell(cli)


def check_the_characterised_cell(cli):
    """The page is the one whole characterisation of the suite, so its result is judged here."""
    assert "Expect the hottest point" in Path("m50/report.html").read_text("utf-8")
    step = "discharge, current_A = 7.3"
    protocol = harness.write_protocol(Path("discharge.toml"), step)
    files = ("--cell=m50/cell.toml", "--out=discharge.h5", "--truth=truth.csv")
    cli("run", protocol, *files, *harness.FAST, "--set=thermocouples=none", "--soc=1")
    estimate, true = harness.group(Path("discharge.h5"), "estimate"), harness.truth(Path())
    error = estimate["core"] - np.interp(estimate["time"], true[:, 0], true[:, 3])
    band = 1.96 * estimate["core_std"]
    assert np.sqrt(np.mean(error**2)) < 0.5
    assert np.mean(abs(error) <= band) >= 0.85 and np.median(band) <= 1.5


def test_the_example_driver_plugs_in(cli, monkeypatch, tmp_path):
    follow("architecture", cli)
    assert len(Path("acme_logger.py").read_text().splitlines()) < 50
    [(group, points)] = tomllib.loads(Path("pyproject.toml").read_text())["project"][
        "entry-points"
    ].items()
    installed = Path("acme-1.dist-info")
    installed.mkdir()
    (installed / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(f"[{group}]\nacme = {points['acme']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    exchanges = [(b"*IDN?", b"ACME 1\n"), (b"READ?", b"21.5,20.25\n")]
    with harness.simulator(tmp_path, "--set=logger=none") as file:
        with transcript(b"\n", *exchanges) as port:
            logger = f"""
                [logger]
                driver = "acme"
                address = "127.0.0.1"
                port = {port}
            """
            file.write_text(file.read_text() + textwrap.dedent(logger))
            report = cli("check", "--rig", file).out
    assert "ACME 1" in report and "20.25" in report


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        file = PAGES[page].parent / target if target else PAGES[page]
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def keys(*models):
    return [name for model in models for name in model.model_fields]


def models_in(module):
    return [
        item
        for item in vars(module).values()
        if getattr(item, "__module__", "") == module.__name__ and hasattr(item, "model_fields")
    ]


def test_the_reference_pages_name_everything():
    drivers = [("potentiostat", "biologic"), ("logger", "keysight"), ("logger", "pico-tc08")]
    drivers += [("chamber", "votsch-ascii2"), ("chamber", "votsch-simserv")]
    tables = [import_module(f"labrig.settings.{file.stem}") for file in SETTINGS.glob("*.py")]
    settings = [model for module in tables for model in models_in(module)]
    settings += [find_driver(*driver).Settings for driver in drivers]
    columns = [name for stream, names in STREAMS.items() for name in (stream, *names)]
    wanted = [
        (PAGES, keys(*settings)),
        (["steps"], set(keys(*models_in(steps))) - {"format_version", "type"}),
        (["run-file"], columns),
        (PAGES, vars(Switches())),
        (PAGES, BENCHMARKS),
    ]
    for pages, names in wanted:
        written = "".join(map(text, pages))
        assert [name for name in names if not re.search(rf"`\[*{name}[]` ]", written)] == []
