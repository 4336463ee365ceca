"""The live page and the report in headless Chromium."""

import contextlib
import re
import time
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import psutil
import pytest
from playwright.sync_api import Error, expect

from benchmarks import harness
from benchmarks.harness import A123, cycling, status_of
from labrig.analysis.figures import Figure, Series
from labrig.recording.ownership import page_of
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header
from labrig.settings.cell import BUILT_IN
from labrig.viewing.figures import Section, write_document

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


def fits_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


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


def test_a_trip_shows_live_after_a_reload_in_the_report_and_in_watch(page, cli, monkeypatch):
    monkeypatch.setenv("LABRIG_PAGE_DAYS", "0.002")
    with watching(page, cycling(9000), "--fault=chamber-fault@300") as runner:
        expect(page.locator("#banner")).to_contain_text("TRIPPED: the chamber reports a fault")
        expect(page.locator("body")).to_have_class("alarm")
        assert runner.wait(60) == 4
    page.reload()
    expect(page.locator("#banner")).to_contain_text("TRIPPED: the chamber reports a fault")
    assert page.url in cli("status", "r.h5").out and plotted_span(page)[1] > 100
    confirm(page, "#close")
    harness.wait_for(lambda: page_of(Path("r.h5")) is None)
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
        assert fits_its_width(page)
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


def test_a_campaign_shows_its_cells_and_queue(page, cli):
    files = [
        harness.write_protocol(Path(f"{name}.toml"), step, top=f"name = '{name} {MARKUP}'")
        for name, step in (
            ("first", "rest, duration_s = 5"),
            ("second", "rest, duration_s = 9000"),
            ("third", "rest, duration_s = 3600"),
        )
    ]
    cells = ("--channel=a=a123-26650", "--channel=b=a123-26650", f"--sample=b={MARKUP}")
    options = ("--sim", "--speed=5", "--soc=0.5", "--out=study", "--port=0", "--notes=Taped")
    with harness.started(Path("out.txt"), "run", *files, *cells, *options) as runner:
        page.goto(harness.page_address(Path("out.txt")))
        cards, queue = page.locator("#cells .card"), page.locator("#queue tr")
        expect(page.locator("#campaign")).to_have_text(re.compile("Run 2 of 3 · about 3:"))
        expect(cards.locator(".value")).to_have_text([re.compile("°C")] * 2)
        expect(cards.locator(".name")).to_have_text(["a", f"b · {MARKUP}"])
        expect(page.locator("#notes")).to_have_text("Taped")

        cli("queue", "add", files[0])
        expect(queue).to_have_count(4)
        queue.nth(2).get_by_text("Remove").click()
        page.click("#yes")
        expect(queue).to_have_count(3)
        assert "third" not in cli("queue", "list").out
        queue.first.get_by_text("Show").click()
        expect(page.locator("#name")).to_have_text(f"first {MARKUP}")
        expect(page.locator("#state")).to_have_text("completed")

        cards.last.click()
        confirm(page, "#stop-cell")
        expect(cards.locator(".state")).to_have_text(["Running", "Aborted"])
        expect(queue.first).to_contain_text("completed")
        expect(queue.nth(1)).to_contain_text("running, b: aborted")
        page.set_viewport_size({"width": 360, "height": 740})
        page.reload()
        expect(page.locator("#chosen-name")).to_contain_text("Cell b")
        assert plotted_span(page)[1] > 0 and fits_its_width(page)
        confirm(page, "#stop")
        expect(page.locator("#banner")).to_contain_text("ABORTED")
        expect(queue.last).to_contain_text("not run")
        assert runner.wait(60) == 130


def test_the_headline_says_what_it_rests_on(page):
    estimate = {"core_degC": 53.1, "surface_degC": 45, "mean_degC": 49, "band_K": 0.004}
    estimate |= {"settled": True, "in_range": True}
    status = {"status": "running", "state": "running", "name": "n", "time_s": 9.0}
    status |= {"estimate": estimate, "limit_degC": 55, "margin_K": -0.2, "surface_degC": 44.0}
    status |= {"margin_from": "the core thermocouple"}
    header = Header("", "", {"cell": (BUILT_IN / "a123-26650.toml").read_text("utf-8")})
    recorder = Recorder(Path("r.h5"), header, lambda: status | {"updated": time.time()})
    watch = harness.started(Path("watch.txt"), "watch", "r.h5", "--no-browser", "--port=0")
    with contextlib.closing(recorder), watch:
        page.goto(harness.page_address(Path("watch.txt")))
        lead = page.locator("#lead")
        for words in ("53.1 °C", "± 0.1 K", "0.2 K OVER", "from the core thermocouple: 55.2 °C"):
            expect(lead).to_contain_text(words)

        estimate |= {"contradiction_K": 6.0, "top_degC": 50, "hottest_degC": 54.4}
        status |= {"recalibrate": MARKUP, "doubted": {"surface": "is open"}}
        status |= {"alerts": [{"time_s": 5, "level": "warning", "message": "the door is open"}]}
        for across, along in ((0, 0), (0, 1), (1, 0), (1, 1)):
            recorder.add("section", (60, across, along, 50 + along - across))
        recorder.add("field", (60, *[1] * 9))
        for words in ("hottest point", "54.4 °C", "contradicts the estimate by 6.0 K", MARKUP):
            expect(lead).to_contain_text(words)
        expect(page.locator("#alerts tr")).to_contain_text(["surface thermocouple is open", "door"])
        expect(page.locator("#field rect").first).to_be_visible()

        step = {"number": 1, "of": 1, "type": "calibration_sweep", "detail": "", "progress": 0.4}
        status |= {"estimate": None, "step": step}
        for degrees in range(0, 50, 8):  # Only the real part follows temperature.
            real = 0.01 + 1 / (100 + 5 * degrees)
            recorder.add("sweep", (degrees, degrees, degrees, 0.5, 215, real, -0.001, 1))
        expect(page.locator("#core")).to_have_text("40 %")
        curve = page.locator("#sweep figure", has_text="Calibration at 215 Hz")
        expect(curve).to_contain_text("Re Z / mΩ")

        status |= {"step": None, "doubted": {}, "following": ["cell.mpr"]}
        expect(lead).to_contain_text("Measured surface temperature 44.0 °C", use_inner_text=True)
        expect(page.locator("#step")).to_contain_text("cell.mpr. labrig cannot stop the current")
        expect(page.locator("#pause")).to_be_hidden()
        page.goto("about:blank")


def test_a_plot_is_saved_for_a_paper_with_its_numbers(page):
    name = f'=1+1, "{MARKUP}"'
    series = [Series(name, [1, 2], [3, 5], low=[2, 4]), Series("b", [1, 2], [4, 6.5], shade=20)]
    figure = Figure("A plot", "x / s", "y / Ω", series)
    write_document(Path("d.html"), "d", [Section("s", figures=[figure])])
    page.emulate_media(color_scheme="dark")
    page.goto(Path("d.html").absolute().as_uri())
    for kind in ("SVG", "PNG", "CSV"):
        with page.expect_download() as download:
            page.get_by_text(kind, exact=True).click()
        download.value.save_as(download.value.suggested_filename)
    svg = ElementTree.parse("a-plot.svg").getroot()
    assert (svg.get("width"), svg.get("color")) == ("120mm", "#000")
    assert {name, "b", "x / s", "y / Ω"} <= set(svg.itertext())
    png = Path("a-plot.png").read_bytes()
    assert png[1:4] == b"PNG" and int.from_bytes(png[16:20]) == round(120 / 25.4 * 600)
    table = pd.read_csv("a-plot.csv")
    assert list(table["Series"]) == [f"'{name}"] * 2 + ["b"] * 2
    assert list(table["y / Ω"]) == [3, 5, 4, 6.5]
    assert list(table["Lower edge: y / Ω"].dropna()) == [2, 4]
