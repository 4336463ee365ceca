"""An unbroken step makes no report from within its one chain."""

import pytest

from labrig.running.run import Run
from tests.labrig.running.lab import OUT, discharge, lab


@pytest.mark.parametrize("crashed", [False, True])
def test_a_resumed_unbroken_step_plays_the_rest_of_its_charge(monkeypatch, crashed):
    stop_current = Run._stop_current

    def as_the_watchdog_would(run):
        """The current stops, and the checkpoint does not learn of it."""
        since = run._bench.unbroken_since
        stopped = stop_current(run)
        run._bench.unbroken_since = since
        return stopped

    with lab(soc=0.8) as rig:
        with monkeypatch.context() as patch:
            if crashed:
                patch.setattr(Run, "_stop_current", as_the_watchdog_would)
            rig.at(80, (OUT / "01-p1.h5.stop").touch)
            assert rig.run(discharge(200, amperes=2) + ", unbroken = true") == ["aborted"]
        assert rig.resume() == ["completed"]
        assert rig.coulombs_out() == pytest.approx(400, rel=0.01)
