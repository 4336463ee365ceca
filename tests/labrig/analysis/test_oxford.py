"""On the measurements of Richardson and Howey. Only run 1 is ever fitted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import rms
from labrig.settings.cell import load_cell
from tests.support import cell_file


@pytest.fixture
def imported(cli, shared):
    def call(number, blind=False):
        files = sorted((shared / "data" / "oxford-26650" / f"run{number}").glob("*.csv"))
        measured = pd.read_csv(files[-1])
        if blind:
            files[-1] = Path("ambient.csv")
            measured.filter(regex="Time|Ambient").to_csv(files[-1], index=False)
        cli("import", *files, "--out", run := Path(f"{number}-{blind}.h5"))
        return run, measured

    return call


def late_errors(measured):
    """Of out.csv from 1200 to 3500 s: core, surface, and the core's standard deviation."""
    rows = pd.read_csv("out.csv").set_index("Test Time / s").loc[1200:3500]
    errors = [
        rows[f"Estimated {label}"]
        - np.interp(rows.index, measured["Test Time / s"], measured[label])
        for label in ("Core Temperature / degC", "Surface Temperature / degC")
    ]
    return *errors, rows["Core Temperature Std / K"]


def test_the_dekf_gives_the_published_error_and_never_reads_the_thermocouples(
    cli, imported, shared
):
    options = ["--method=dekf", "--initial-temperature=28", "--initial-h=78.6", "--ambient=8"]
    options += ["--cell", shared / "examples" / "cell-paper.toml"]
    run, measured = imported(1)
    cli("estimate", run, *options, "--out=out.csv")
    cli("estimate", imported(1, blind=True)[0], *options, "--out=blind.csv")
    assert [rms(e) for e in late_errors(measured)[:2]] == pytest.approx([0.47, 0.42], abs=0.05)
    assert Path("out.csv").read_text() == Path("blind.csv").read_text()


@pytest.mark.parametrize("order", [("identify", "calibrate"), ("calibrate", "identify")])
def test_fitted_on_run_1_it_halves_the_papers_error_on_run_2(cli, imported, order):
    cell, first = cell_file(bare=True), imported(1)[0]
    for command in order:
        cli(command, first, cell, "--out=cell.toml")
    run, measured = imported(2, blind=True)
    cli("estimate", run, cell, "--initial-temperature=25", "--initial-h=88", "--out=out.csv")
    core, surface, std = late_errors(measured)
    assert rms(core) <= 0.17 and rms(surface) <= 0.22
    assert 0.85 <= np.mean(abs(core) <= 1.96 * std) <= 0.995
    assert "# for pulses" in Path("cell.toml").read_text("utf-8")
    fitted, built_in = load_cell("cell.toml").model, load_cell("a123-26650").model
    # The built-in file was fitted with no lags or offsets, which its parameters absorb.
    for name in ("conductivity", "specific_heat", "convection"):
        assert getattr(fitted.field, name) == pytest.approx(getattr(built_in.field, name), rel=0.05)
    assert fitted.impedance.read(built_in.impedance.expected(15)) == pytest.approx(15, abs=0.3)


def test_reproduce(cli, shared):
    results = cli("reproduce", "--json").json
    ours = {m: [cell["ours"] for cell in row.values()] for m, row in results["errors"].items()}
    assert ours["ekf"] == pytest.approx([2.04, 2.06, 1.79, 1.98], abs=0.06)
    assert ours["dekf"] == pytest.approx([1.43, 1.24, 0.47, 0.42], abs=0.06)
    assert (np.subtract(ours["dkf"], [0.36, 0.33, 0.16, 0.14]) <= 0.03).all()
    assert ours["kf"][2] > 10 * ours["dkf"][2] and ours["qa"][2] < 1
    parameters = [cell["ours"] for cell in results["parameters"].values()]
    assert parameters == pytest.approx([0.404, 1171.6, 39.3], rel=0.03)
    assert "radial profile" in Path("labrig-reproduction.html").read_text("utf-8")


def test_the_real_part_works_too(cli, imported, shared):
    text = (shared / "examples" / "cell-paper.toml").read_text("utf-8").partition("feature = ")[0]
    real = 'feature = "real"\noffset_ohm = -0.008\n'
    real += "coefficients = [195.358952, -1.34929941, 0.407796978]"
    Path("real.toml").write_text(text + real)
    run, measured = imported(2)
    options = ["--method=dekf", "--initial-temperature=28", "--initial-h=78.6", "--ambient=8"]
    cli("estimate", run, "--cell=real.toml", *options, "--out=out.csv")
    assert [rms(e) for e in late_errors(measured)[:2]] == pytest.approx([0.38, 0.34], abs=0.03)
