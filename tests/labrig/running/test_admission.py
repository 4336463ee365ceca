"""The first look at the cell, and the sensors and flags that a run is given."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from benchmarks.harness import A123, FAST, group, truth, write_protocol
from labrig.errors import InputError
from labrig.recording import campaigns
from labrig.settings.rig import Rig
from tests.labrig.running.lab import OUT, discharge, lab
from tests.support import cell_file, events

RUN = OUT / "01-p1.h5"
CHARGE = "charge, c_rate = 0.5, duration_s = 20"


def test_another_chemistry_is_refused_before_any_current_and_any_file(cli, tmp_path):
    write_protocol(Path("p.toml"), CHARGE)
    line = ("run", "p.toml", "--cell=nmc-18650", "--soc=0.9", *FAST, "--set=cell=a123-26650")
    refusal = cli(*line, "--out=runs", "--truth=truth.csv", code=2).err
    assert "rests at 3.3" in refusal and "--trust-cell" in refusal
    assert not truth(tmp_path)[:, 1].any() and not OUT.exists()
    cli(*line, "--out=r.h5", "--trust-cell")
    assert (
        "rests at 3.3" in events(Path("r.h5"))
        and group(Path("r.h5"), "electrical")["current"].max() > 1
    )


def test_a_swapped_cell_is_refused_on_resuming_and_the_file_is_untouched():
    with lab(cell="nmc-18650", soc=0.8) as rig:
        rig.at(10, lambda: campaigns.request(OUT, "stop"))
        rig.run(CHARGE)
    before = RUN.read_bytes()
    with lab("cell=a123-26650", cell="nmc-18650", soc=0.8) as rig:
        with pytest.raises(InputError, match=r"rests at 3\.3"):
            rig.resume()
        assert rig.world.truth().charge_Ah == 0
    assert RUN.read_bytes() == before


def test_the_state_of_charge_is_taken_from_the_voltage_and_the_plan_judged_by_it():
    long = "discharge, c_rate = 1, duration_s = 2400"
    with lab(cell="nmc-18650", soc=None, true_soc=0.9) as rig:
        rig.at(20, lambda: campaigns.request(OUT, "stop"))
        assert rig.run(long) == ["aborted"]
    assert group(RUN, "soc")["soc"][0] == pytest.approx(0.9, abs=0.03)
    with lab(cell="nmc-18650", soc=None, true_soc=0.3) as rig:
        with pytest.raises(InputError, match="state of charge would span"):
            rig.carry_out(rig.orders(long, out=Path("other")))
        assert rig.world.truth().discharge_Ah < 1e-4


def test_top_and_bottom_thermocouples_are_recorded():
    with lab("thermocouples=ends", "mounting=cold-plate", "sensors=ideal") as rig:
        rig.run(discharge(120, amperes=25))
        top, bottom = rig.truth("top")[-4], rig.truth("bottom")[-4]
    ends = group(RUN, "ends")
    assert top - bottom > 0.5
    assert (ends["top"][-1], ends["bottom"][-1]) == pytest.approx((top, bottom), abs=0.15)


def test_the_surface_thermocouple_can_steer_an_uncalibrated_estimate():
    text = Path(cell_file().partition("=")[2]).read_text("utf-8")
    Path("cell.toml").write_text(text.partition("[impedance]")[0], "utf-8")
    with lab("thermocouples=surface", cell="cell.toml") as rig:
        rig.carry_out(rig.orders(discharge(150, amperes=20), use_surface=True))
        core = rig.truth("core")[-5]
    assert core > 28 and group(RUN, "estimate")["core"][-1] == pytest.approx(core, abs=1.0)
    with lab("thermocouples=none") as rig, pytest.raises(InputError, match="surface thermocouple"):
        rig.carry_out(rig.orders(discharge(5), out=Path("other"), use_surface=True))


def test_the_logger_is_scanned_slowly_at_rest_and_quickly_before_any_current():
    with lab() as rig:
        rig.run(["rest, duration_s = 305", discharge(20)])
        first = np.flatnonzero(rig.truth("current"))[0]
    scans = group(RUN, "temperature")["time"]
    assert np.diff(scans[(scans > 140) & (scans < 300)]) == pytest.approx(10, abs=0.6)
    assert np.diff(scans[scans > first - 1]).max() < 1.5
    assert first - scans[scans <= first + 1].max() < 2


def test_a_logger_that_is_lost_while_it_is_scanned_slowly_keeps_the_current_off():
    with lab("logger=tc08", faults=["logger-silent@200+inf"]) as rig:
        rig.settings["safety"] = {"give_up_s": 30}
        assert rig.run(["rest, duration_s = 199", discharge(20)]) == ["tripped"]
        assert not rig.truth("current").any()


def test_drivers_with_only_the_required_methods_still_run(monkeypatch):
    required = {
        "logger": ("roles", "read"),
        "potentiostat": ("max_current", "max_steps", "impedance_overhead", "start", "poll", "stop"),
        "chamber": ("read", "set_temperature", "stop"),
    }
    make = Rig.make

    class Plain:
        def __init__(self, rig, kind, clock):
            self._driver, self._names = (
                make(rig, kind, clock),
                ("connect", "close", *required[kind]),
            )

        def __getattr__(self, name):
            if name not in self._names:
                raise AttributeError(name)
            return getattr(self._driver, name)

    monkeypatch.setattr(Rig, "make", lambda *arguments: Plain(*arguments))
    with lab("sensors=ideal") as rig:
        assert rig.run(discharge(30, amperes=25)) == ["completed"]
        core, surface = rig.truth("core")[-4], rig.truth("surface")[-4]
    read = group(RUN, "temperature")
    assert (read["core"][-1], read["surface"][-1]) == pytest.approx((core, surface), abs=0.1)
    with lab(names="ab") as rig, pytest.raises(InputError, match="one cell only"):
        rig.carry_out(rig.orders(discharge(5), out=Path("other")))


def test_sample_operator_and_notes_are_in_the_file_and_the_report(run):
    texts = {"sample": "A=7 <b>", "operator": "Zoë", "notes": "taped twice\nnew leads"}
    file = run("rest, duration_s = 2", options=[f"--{k}={v}" for k, v in texts.items()])
    with h5py.File(file) as h5:
        assert {key: h5["setup"][key].asstr()[()] for key in texts} == texts
    report = Path("r.html").read_text("utf-8")
    assert "A=7 &lt;b&gt;" in report and "Zoë" in report and "new leads" in report


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([A123, "--sim"], "run needs --out"),
        (["--out=runs"], "--cell (or --channel NAME=CELL), and --rig or --sim"),
        (["--channel=a", "--sim", "--out=runs"], "is not NAME=CELL"),
        (["--channel=../a=a123-26650", "--sim", "--out=runs"], "cannot name a channel"),
        (["--channel=a=a123-26650", "--channel=A=lg-m50", "--sim", "--out=runs"], "given twice"),
        (["--channel=a=a123-26650", "--sim", "--out=r.h5"], "cannot hold the runs"),
        (["--channel=a=a123-26650", "--soc=b=0.5", "--sim", "--out=runs"], "channel 'b'"),
        (["--channel=a=a123-26650", A123, "--sim", "--out=runs"], "not both"),
    ],
)
def test_a_wrong_command_line_is_refused_by_name(cli, flags, cause):
    write_protocol(Path("p.toml"), CHARGE)
    assert cause in cli("run", "p.toml", *flags, code=2).err
    assert not OUT.exists()
