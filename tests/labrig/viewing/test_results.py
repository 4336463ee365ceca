"""`summary`, `compare` and the results in a report."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import cycling, group, save
from labrig.analysis import electrical
from labrig.analysis.spectra import spectra_of
from labrig.analysis.summary import summarise_run
from labrig.recording.schema import Header, InMemory, as_rows
from labrig.settings.cell import BUILT_IN

AMOUNTS = ("charge_Ah", "discharge_Ah", "charge_Wh", "discharge_Wh")
NAN = float("nan")


def source(setup=None, **streams):
    rows = {name: as_rows(name, rows) for name, rows in streams.items()}
    return InMemory(Header("", "", setup or {}), rows, "made up")


def resistor(*levels, ohms=0.05):
    """A row a second of a 3.6 V source behind a resistance, for each (amperes, seconds)."""
    current = np.concatenate([[0.0], *[np.full(seconds, float(amps)) for amps, seconds in levels]])
    return np.column_stack([np.arange(len(current)), current, 3.6 + ohms * current])


def figures_in(document):
    blocks = re.findall(r'application/json">(.*?)</script>', Path(document).read_text("utf-8"))
    return {figure["title"]: figure for block in blocks for figure in json.loads(block)["figures"]}


def test_each_step_agrees_with_the_simulators_truth(run, cli):
    rest = "rest, duration_s = 5"
    steps = (
        "discharge, c_rate = 2, duration_s = 150",
        "charge, c_rate = 2, taper_c_rate = 0.5",
        "discharge, power_W = 20, duration_s = 100",
        cycling(200),
    )
    file = run(
        *[s for step in steps for s in (step, rest)], options=["--soc=0.95", "--set=truth=full"]
    )
    truth, found = pd.read_csv("truth.csv"), cli("summary", file, "--json").json["steps"]
    # The truth has a row a second, so it is read in the rests, where nothing flows.
    rests = [step["end_s"] - 2 for step in found if step["type"] == "rest"]
    for name, column in zip(AMOUNTS, truth.columns[-5:-1], strict=True):
        true = np.diff(np.interp([0, *rests], truth.iloc[:, 0], truth[column]))
        ours = [step[name] for step in found if step["type"] != "rest"]
        assert ours == pytest.approx(true, rel=0.005, abs=2e-4) and max(true) > 0.1
    hottest = max(step["peak_measured_degC"] for step in found)
    assert hottest == pytest.approx(truth.iloc[:, 3].max(), abs=0.5)
    assert f"{found[0]['discharge_Ah']:.5f}" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("rate", ["0.1C", "0.5C", "1C"])
def test_a_real_cycle_agrees_with_a_hand_integration(cli, shared, rate):
    file = shared / "data" / "lg-m50" / f"25degC-{rate}.csv"
    time, current, voltage, surface = pd.read_csv(file).to_numpy().T
    cli("import", file, "--out=r.h5")
    found = cli("summary", "r.h5", "--json").json
    assert [step["type"] for step in found["steps"]] == ["discharge", "rest", "charge", "rest"]
    into, out = current.clip(min=0), -current.clip(max=0)
    hand = [np.trapezoid(y, time) / 3600 for y in (into, out, into * voltage, out * voltage)]
    [cycle] = found["cycles"]
    assert [cycle[name] for name in AMOUNTS] == pytest.approx(hand, rel=0.005)
    assert cycle["energy_efficiency"] == pytest.approx(hand[3] / hand[2], rel=0.005)
    assert cycle["peak_temperature_degC"] == surface.max()


@pytest.mark.parametrize("piece", [1 << 16, 701])
def test_cycles_of_a_resistor_have_its_efficiency_and_resistance(monkeypatch, piece):
    monkeypatch.setattr(electrical, "_PIECE", piece)
    cycle = [(-2, 1800), (0, 300), (1, 3600), (0, 300)]
    summary = summarise_run(source(electrical=resistor((1, 600), (0, 300), *cycle, *cycle)))
    top_up, *cycles = summary.cycles
    assert np.isnan(top_up["coulombic_efficiency"]) and len(cycles) == 2
    for found in cycles:
        assert [found[name] for name in AMOUNTS] == pytest.approx([1, 1, 3.65, 3.5])
        assert found["energy_efficiency"] == pytest.approx(3.5 / 3.65)
        assert found["pulse_resistance_ohm"] == pytest.approx(0.05)
    assert summary.total["charge_Ah"] == pytest.approx(2 + 1 / 6)


def test_pulse_resistance_is_read_one_and_ten_seconds_in():
    time = np.arange(0, 60, 0.1).round(1)
    on = (time > 20) & (time <= 40)
    ohms = 0.02 + 0.03 * (1 - np.exp(-(time - 20).clip(0) / 5))
    total = summarise_run(
        source(electrical=np.column_stack([time, -5 * on, 3.6 - 5 * on * ohms]))
    ).total
    assert total["pulse_resistance_ohm"] == pytest.approx(0.02 + 0.03 * (1 - np.exp(-0.2)))
    assert total["pulse_resistance_10s_ohm"] == pytest.approx(0.02 + 0.03 * (1 - np.exp(-2)))


def test_a_gap_counts_no_charge_and_is_reported(cli):
    rows = [(0, -1, 3.5), (360, -1, 3.5), (4000, NAN, NAN), (4000, -1, 3.5), (4360, -1, 3.5)]
    found = cli("summary", save(source(electrical=rows), Path("r.h5")), "--json")
    assert found.json["total"]["discharge_Ah"] == pytest.approx(0.2)
    assert "for 3640 s no current was recorded" in found.err


@pytest.mark.parametrize("every", [1, 20])
@pytest.mark.parametrize("pauses", [{900: 8 * 3600}, {900: 200}, {900: 3000, 940: 3000}])
def test_a_pause_with_the_same_current_on_both_sides_counts_no_charge(every, pauses):
    rows = resistor((-2, 1800))[::every]
    rows[:, 0] += sum(seconds * (rows[:, 0] > start) for start, seconds in pauses.items())
    total = summarise_run(source(electrical=rows)).total
    assert total["missing_s"] == sum(pauses.values()) + every * len(pauses)
    assert total["discharge_Ah"] == pytest.approx(1 - 2 * every * len(pauses) / 3600)


def test_regular_rows_far_apart_are_no_gap():
    time = np.arange(0, 36001, 900)
    rows = np.column_stack([time, np.full(len(time), -0.1), 4.2 - time / 36000])
    total = summarise_run(source(electrical=rows)).total
    assert (total["discharge_Ah"], total["missing_s"]) == pytest.approx((1, 0))


def test_rows_on_a_change_of_voltage_are_no_gap_on_a_plateau():
    time = np.cumsum([0, 20, 40, 90, 200, 450, 9000, 700, 300, 120, 50, 20])
    rows = np.column_stack([time, np.full(len(time), -0.36), 3.4 - 0.02 * np.arange(len(time))])
    total = summarise_run(source(electrical=rows)).total
    assert (total["discharge_Ah"], total["missing_s"]) == pytest.approx((time[-1] / 1e4, 0))


def test_a_pause_among_quick_rows_is_a_gap_though_they_slow_down_later():
    time = np.cumsum([0, 1, 1, 2, 2, 3, 1200, 4, 6, 20, 60, 60])
    rows = np.column_stack([time, np.full(len(time), 1.0), 3.0 + 0.01 * np.arange(len(time))])
    assert summarise_run(source(electrical=rows)).total["missing_s"] == 1200


def test_a_rest_that_is_logged_seldom_is_no_gap():
    rows = resistor((-2, 1800), (0, 9000), (1, 3600))
    rows = rows[(rows[:, 1] != 0) | (rows[:, 0] % 900 == 0)]
    [cycle] = summarise_run(source(electrical=rows)).cycles
    assert (cycle["coulombic_efficiency"], cycle["missing_s"]) == pytest.approx((1, 0))


@pytest.mark.parametrize(
    ("start", "end", "marked", "known"),
    [
        (500, 700, False, [False, True]),
        (500, 530, True, [False, True]),
        (1600, 2500, False, [False, True]),
        (5800, 6200, False, [True, False]),
        (1900, 2000, True, [True, True]),
    ],
)
def test_a_gap_under_load_withholds_the_efficiencies_of_its_cycle(start, end, marked, known):
    rows = resistor(*[(-2, 1800), (0, 300), (1, 3600), (0, 300)] * 2)
    before, after = rows[rows[:, 0] <= start], rows[rows[:, 0] >= end]
    mark = [(end - 0.001, NAN, NAN)] * marked
    cycles = summarise_run(source(electrical=[*before, *mark, *after])).cycles
    for name in ("coulombic_efficiency", "energy_efficiency"):
        assert [np.isfinite(cycle[name]) for cycle in cycles] == known


def test_the_peak_leaves_out_a_distrusted_thermocouple_and_a_starting_guess():
    run = source(
        electrical=resistor((-1, 200)),
        temperature=[(10, NAN, 30, 25), (20, NAN, 400, 25), (30, NAN, 31, 25)],
        trust=[(20, 1, 0, 1, 1), (30, 1, 1, 1, 1)],
        estimate=[
            (t, core, 0, 0, std, 9, 1) for t, core, std in ((1, 60, 8), (9, 30, 1), (50, 38, 4))
        ],
    )
    total = summarise_run(run).total
    assert (total["peak_measured_degC"], total["peak_temperature_degC"]) == (31, 38)


def test_a_run_with_no_current_has_no_steps(cli):
    save(source(temperature=[(0, 20, 20, 20)]), Path("r.h5"))
    assert cli("summary", "r.h5", "--json").json["steps"] == []
    assert "there is no run file" in cli("summary", "absent.h5", code=2).err


def test_spectra_are_drawn_in_the_colour_of_their_temperature(run):
    eis = "eis, from_Hz = 1000, to_Hz = 10, points_per_decade = 2"
    wait = "equilibrate, hold_s = 200, drift_K_min = 0.3, temperature_degC = "
    measured = group(run(f"{wait}30", eis, f"{wait}15", eis), "impedance")
    figures = figures_in("r.html")
    warm, cold = figures["Nyquist plot"]["series"]
    assert warm["shade"] > cold["shade"] + 8 and max(cold["x"]) > max(warm["x"])
    last = measured["real"][-1] + 1j * measured["imag"][-1]
    assert cold["x"][0] - 1j * cold["y"][0] == pytest.approx(1e3 * last)
    assert figures["Bode plot, phase"]["series"][1]["y"][0] == pytest.approx(np.angle(last, True))


def test_single_points_make_no_spectrum():
    assert not spectra_of(source(impedance=[(t, 215, 0.01, -0.001, 0, 0) for t in range(9)]))


def test_compare_overlays_runs_by_name_and_sample(cli):
    for folder, amps in (("a", -1), ("b", -2)):
        Path(folder).mkdir()
        rows = resistor((amps, 1800))
        save(source({"sample": "</script>" + folder}, electrical=rows), Path(folder, "01-x.h5"))
    for given in (["a", "b"], ["a/01-x.h5", "b/01-x.h5", "a/01-x.h5"]):
        cli("compare", *given, "--out=c.html")
        curves = figures_in("c.html")["Charge and discharge curves"]["series"]
        ends = {curve["name"]: (curve["x"][-1], curve["y"][-1]) for curve in curves}
        assert ends == {"a (</script>a)": (0.5, 3.55), "b (</script>b)": (1, 3.5)}
    assert "is not overwritten" in cli("compare", "a", "--out=b/01-x.h5", code=2).err


def test_the_reports_banner_says_when_the_estimate_is_in_doubt(cli):
    cell = {"cell": (BUILT_IN / "a123-26650.toml").read_text("utf-8")}

    def banner(**streams):
        cli("report", save(source(cell, **streams), Path("r.h5")))
        text = Path("r.html").read_text("utf-8")
        return re.search(r'<div class="banner (\w+)">(.*?)</div>', text, re.S).groups()

    def zero(shift):
        return [(60, 20, shift, *[NAN] * 7)]

    assert banner(zero=zero(0.2)) == ("imported", "Imported")
    kind, text = banner(zero=zero(-8))
    assert kind == "warning" and "8.0 K" in text and "calibrate" in text
    kind, text = banner(doubt=[(70, 2.0), (71, 6.5)])
    assert kind == "warning" and "contradicts the estimate, by up to 6.5 K" in text


def test_the_report_draws_the_section_at_its_hottest(cli):
    cell = {"cell": (BUILT_IN / "a123-26650.toml").read_text("utf-8")}
    peaks = ((60, 30), (120, 40), (180, 35))
    rows = [(t, r, z, peak - 2 * r + z) for t, peak in peaks for r in (0, 1) for z in (0, 1)]
    cli("report", save(source(cell, section=rows), Path("r.h5")))
    [field] = figures_in("r.html")["Estimated section at 0:02:00"]["series"]
    drawn = {
        (x, round(y)): t for x, y, t in zip(field["x"], field["y"], field["shade"], strict=True)
    }
    assert (drawn[0, 65], drawn[12.9, 0], drawn[-12.9, 0]) == (41, 38, 38)


def test_steps_are_found_through_the_breaks_in_a_current():
    out, back = [(-2, 20), (0, 4)] * 10, [(1, 20), (0, 4)] * 20
    driving = [(3, 5), (-3, 5)] * 30
    steps = summarise_run(
        source(electrical=resistor(*out, (0, 30), *back, (0, 200), *driving))
    ).steps
    assert [step["type"] for step in steps] == ["discharge", "rest", "charge", "rest", "dynamic"]
    assert steps[0]["discharge_Ah"] == pytest.approx(steps[2]["charge_Ah"]) == 400 / 3600


def test_the_report_scores_the_estimate_at_each_thermocouple(cli):
    seconds = range(5)
    run = source(
        estimate=[(t, 30, 25, 28, 0.2, 9, 1) for t in seconds],
        field=[(t, 30, 0.2, 0, 1, 0.2, 26, 0.2, 22, 0.2) for t in seconds],
        temperature=[(t, NAN, 24.5, 20) for t in seconds],
        ends=[(t, NAN, 24) for t in seconds],
    )
    cli("report", save(run, Path("r.h5")))
    errors = figures_in("r.html")["Estimate minus thermocouple"]["series"]
    assert {each["name"]: set(each["y"]) for each in errors} == {"surface": {0.5}, "bottom": {-2}}
