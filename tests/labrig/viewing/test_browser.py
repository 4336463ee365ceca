"""The live page and the report in headless Chromium."""

import contextlib
import re
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import Error, expect

from benchmarks import harness
from benchmarks.harness import A123, cycling, status_of

MARKUP = "<img src=x onerror=alert(1)></script><b>cell</b>"
expect.set_options(timeout=90_000)


@pytest.fixture
def page():
    """Fails the test on a console error, a dialog, or a request that is not for loopback."""
    with contextlib.ExitStack() as stack:
        try:
            page = stack.enter_context(harness.browser()).new_page()
        except Error:
            pytest.skip("needs Chromium: install it, or run `playwright install chromium`")
        problems = []

        def gate(route):
            if re.match(r"http://127\.0\.0\.1:|file:", route.request.url):
                return route.continue_()
            problems.append(route.request.url)
            return route.abort()

        page.set_default_timeout(90_000)
        page.route("**/*", gate)
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        yield page
        assert not problems


@contextlib.contextmanager
def watching(page, step, *options):
    protocol = harness.write_protocol(Path("p.toml"), step, top=f"name = '{MARKUP}'")
    arguments = (protocol, A123, "--sim", "--speed=20", "--out=r.h5", "--port=0", *options)
    with harness.started(Path("out.txt"), "run", *arguments) as runner:
        page.goto(harness.page_address(Path("out.txt")))
        yield runner


def confirm(page, button):
    page.click(button)
    page.click("#yes")


def plotted_span(page):
    page.wait_for_selector("body[data-drawn]")
    seconds = page.evaluate("plots.charts[1].series[0].x.map(x => x * plots.unit)")
    return round(seconds[0], 3), seconds[-1]


def test_watching_and_steering_a_run(page):
    with watching(page, cycling(90_000)) as runner:
        expect(page.locator("#core")).to_contain_text("°C")
        expect(page.locator("#core")).not_to_have_text(page.inner_text("#core"))
        expect(page.locator("#name")).to_have_text(MARKUP)
        expect(page.locator("#events")).to_contain_text(MARKUP)
        before = plotted_span(page)
        page.reload()
        after = plotted_span(page)
        assert after[0] == before[0] and after[1] >= before[1] > before[0]

        page.click("#stop")
        page.click("text=Cancel")
        confirm(page, "#pause")
        expect(page.locator("#state")).to_have_text("paused")
        confirm(page, "#resume")
        expect(page.locator("#state")).to_have_text("running")
        confirm(page, "#stop")
        expect(page.locator("#banner")).to_contain_text("ABORTED")
        assert runner.wait(60) == 130 and status_of(Path("r.h5")) == "aborted"


def test_silence_shows_as_such_and_the_page_comes_back_by_itself(page):
    with watching(page, cycling(90_000)) as runner:
        process = psutil.Process(runner.pid)
        for silenced, words in (
            (process, "Stale data"),
            (process.children()[0], "Connection lost"),
        ):
            expect(page.locator("#core")).to_contain_text("°C")
            silenced.suspend()
            try:
                expect(page.locator("#link")).to_contain_text(words)
                expect(page.locator("#core")).to_have_text("--")
            finally:
                silenced.resume()
        expect(page.locator("#link")).to_be_hidden()
        page.goto("about:blank")


def test_a_trip_shows_live_in_the_report_and_in_watch(page):
    with watching(page, cycling(9000), "--fault=chamber-fault@300") as runner:
        expect(page.locator("#banner")).to_contain_text("TRIPPED: the chamber reports a fault")
        expect(page.locator("body")).to_have_class("alarm")
        assert runner.wait(60) == 4
    page.goto(Path("r.html").absolute().as_uri())
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("body")).to_contain_text("Errors against thermocouples")
    expect(page.locator(".series path").first).to_be_visible()
    page.set_viewport_size({"width": 360, "height": 740})
    with harness.started(Path("watch.txt"), "watch", "r.h5", "--no-browser", "--port=0"):
        page.goto(harness.page_address(Path("watch.txt")))
        expect(page.locator("#banner")).to_contain_text("TRIPPED")
        expect(page.locator("#stop")).to_be_disabled()
        assert plotted_span(page)[1] > 100
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        (plot := page.locator("#plots .plot").first).scroll_into_view_if_needed()
        with page.expect_response(re.compile("history.*start=")):
            plot.drag_to(
                plot,
                source_position={"x": 120, "y": 50},
                target_position={"x": 200, "y": 50},
                force=True,
            )
        page.wait_for_function("() => plots.charts[2].content.range[0] * plots.unit > 30")
        page.goto("about:blank")
