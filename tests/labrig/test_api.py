from pathlib import Path

import pytest

import labrig
from benchmarks.harness import cycling, wait_for, write_protocol


def test_the_public_names():
    assert dir(labrig) == [
        "Estimate",
        "Estimator",
        "InputError",
        "Run",
        "__version__",
        "open_run",
        "start",
    ]


def test_starting_reading_and_steering_a_run():
    protocol = write_protocol(Path("p.toml"), cycling(90_000))
    run = labrig.start(protocol, cell="a123-26650", out="r.h5", sim=True, speed=30)
    try:
        wait_for(lambda: len(labrig.open_run("r.h5").table("impedance")))
        run.pause()
        wait_for(lambda: run.status()["state"] == "paused")
    finally:
        run.stop()
    assert run.wait() == "aborted"
    assert run.table("electrical").attrs["units"]["current"] == "A"
    assert run.table("events")["message"].iloc[-1] == "aborted: stopped at the user's request"
    with pytest.raises(labrig.InputError, match="did you mean electrical"):
        run.table("electric")


def test_a_refused_start_raises_its_cause():
    protocol = write_protocol(Path("p.toml"), "charge, current_A = 99, duration_s = 1")
    with pytest.raises(labrig.InputError, match="99 A is over"):
        labrig.start(protocol, cell="a123-26650", out="r.h5", sim=True)


def test_an_estimator_fed_by_hand_agrees_with_the_live_one(run):
    recorded, estimator = labrig.open_run(run(cycling(120))), labrig.Estimator("a123-26650")
    streams = [
        (estimator.add_impedance, "impedance", ["frequency", "real", "imag"]),
        (estimator.add_electrical, "electrical", ["current", "voltage"]),
        (estimator.add_temperature, "temperature", ["ambient"]),
    ]
    calls = [
        (row, add)
        for add, name, columns in streams
        for row in recorded.table(name)[["time", *columns]].values
    ]
    found = [e for row, add in sorted(calls, key=lambda call: call[0][0]) for e in add(*row)]
    live = recorded.table("estimate").set_index("time")["core"]
    assert found[100].core == pytest.approx(live[found[100].time], abs=1e-3)
    assert found[100].core > found[100].temperature_at(0.7) > found[100].surface
