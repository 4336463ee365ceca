"""A pytest plugin that goes on where a killed test run was: `-p tests.resume --outcomes FILE`.

A test that has ended is never run again, so a failure cannot turn into a pass.
"""

import json
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--outcomes", type=Path, required=True, help="kept from one try to the next")


def pytest_configure(config):
    config.pluginmanager.register(Outcomes(config))


class Outcomes:
    def __init__(self, config):
        self.file = config.getoption("outcomes").resolve()
        self.writes = not hasattr(config, "workerinput")
        lines = self.file.read_text("utf-8").split("\n")[:-1] if self.file.exists() else []
        earlier = [json.loads(line) for line in lines]
        self.ended = {test for test, _ in earlier}
        self.failed = sorted({test for test, failed in earlier if failed})

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if item.nodeid not in self.ended]

    def pytest_runtest_logreport(self, report):
        if self.writes and (report.failed or report.when == "teardown"):
            with self.file.open("a", encoding="utf-8") as file:
                file.write(json.dumps([report.nodeid, report.failed]) + "\n")

    def pytest_sessionfinish(self, session):
        if self.failed:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        elif self.ended and session.exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED:
            session.exitstatus = pytest.ExitCode.OK

    def pytest_terminal_summary(self, terminalreporter):
        if self.ended:
            terminalreporter.write_line(f"{len(self.ended)} tests ended in earlier tries")
        for test in self.failed:
            terminalreporter.write_line(f"FAILED in an earlier try: {test}")
