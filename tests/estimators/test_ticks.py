import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.heat import HeatModel
from estimators.ticks import Ticker

HEAT = HeatModel(3600.0, 3.3)


def ticks(rows, heat=HEAT):
    ticker = Ticker(heat, 0.5, ambient=8.0)
    return [tick for row in rows for tick in ticker.add_electrical(*row)] + ticker.finish()


def test_a_row_closes_the_interval_before_it():
    found = ticks([(0, 0, 3.3), (0.25, 10, 3.5), (1.5, -10, 3.2), (2, 0, 3.3)])
    assert [tick.heat for tick in found[1:]] == pytest.approx([0.25 * 2 + 0.75 * 1, 0.5 * 1])


def test_the_papers_rule_samples_at_whole_seconds():
    found = ticks([(0, 0, 3.3), (2, 10, 3.1), (3, 0, 3.3)], HeatModel(3600, 3.3, rule="sampled"))
    assert [tick.heat for tick in found[2:]] == pytest.approx([5 * 0.1, 10 * 0.2])


def test_a_voltage_table_follows_the_counted_charge():
    heat = HeatModel(100.0, ((0.0, 3.0), (1.0, 4.0)), entropic=1e-4, learns=False)
    last = ticks([(second, 1.0, 3.8) for second in range(11)], heat)[-1]
    assert (last.heat, last.entropic) == pytest.approx((3.8 - 3.595, 1e-4))


def test_a_gap_has_unknown_heat_not_that_of_the_row_after_it():
    found = ticks([(0, 1, 3.4), (1, 1, 3.4), (60, 30, 3.9), (61, 30, 3.9)])
    assert all(math.isnan(tick.heat) for tick in found[2:60])
    assert found[61].heat == pytest.approx(18)


def test_a_silent_stream_is_not_waited_for_and_its_ambient_goes_stale():
    ticker = Ticker(HEAT, 0.5)
    ticker.add_ambient(0, 8.0)
    found = [tick for time in range(100) for tick in ticker.add_electrical(time, 1, 3.4)]
    assert found[-1].time == 89
    assert found[-1].ambient_stale and not found[30].ambient_stale


@given(st.lists(st.floats(0.01, 2), min_size=5, max_size=40), st.floats(-4, 4))
def test_the_result_does_not_depend_on_which_stream_is_late(spans, lateness):
    times = [sum(spans[:count]) for count in range(len(spans))]

    def fed(delay):
        ticker, found = Ticker(HEAT, 0.5), []
        ticker.add_ambient(0.0, 8.0)
        calls = [(t, ticker.add_electrical, (t, t, 3.4)) for t in times]
        calls += [(t + delay, ticker.add_ambient, (t, 8 + t)) for t in times[1:]]
        for _, add, row in sorted(calls, key=lambda call: call[0]):
            found += add(*row)
        return repr(found + ticker.finish())

    assert fed(lateness) == fed(0.0)
