"""Replies are those printed in manuals or noted from real chambers."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import InstrumentError
from drivers.clock import VirtualClock
from drivers.votsch_ascii2 import Ascii2Chamber, parse_state
from drivers.votsch_simserv import SimServChamber, parse_number, parse_reply
from tests.support import transcript

VT4002 = b"0010.0 0011.2 0000.0 0011.2 0000.0 0011.2 0000.0 0011.2 0000.0 0011.2 0101010101010101\r"
VC3 = (
    b"0050.0 0024.6 0080.0 0066.7 0090.0 0090.0 0000.0 0023.8 0000.0 0022.2 0000.0 0025.5 0000.0 "
    b"0024.4 01100000000000000000000000000000\r"
)
VTS = b"0026.0 0025.7 0050.0 0001.0 01100000000000000000000000000000\r"
COLD = b"$00E -010.5 0000.0 0000.0 0000.0 0000.0 0101000000000000"


@contextlib.contextmanager
def chamber(driver, *exchanges, **settings):
    with transcript(b"\r", *exchanges) as port:
        config = driver.Settings(port=f"socket://127.0.0.1:{port}", pause_s=0, **settings)
        with contextlib.closing(driver(config, VirtualClock())) as made:
            made.connect()
            yield made


@pytest.mark.parametrize(
    ("reply", "expected"), [(VT4002, (10.0, 11.2)), (VC3, (50.0, 24.6)), (VTS, (26.0, 25.7))]
)
def test_reading_each_layout(reply, expected):
    with chamber(Ascii2Chamber, *[(b"$01I", reply + b"\n")] * 2, address=1) as made:
        assert made.read()[1:] == (*expected, True, "")


@pytest.mark.parametrize("acknowledgement", [b"0\r", b"0 \r", None])
def test_a_negative_setpoint_is_sent_in_a_full_frame_and_read_back(acknowledgement):
    after = (b"$00I", b"-010.5" + VT4002[6:])
    exchanges = [(b"$00I", VT4002)] * 2 + [(COLD, acknowledgement), after, after]
    with chamber(Ascii2Chamber, *exchanges) as made:
        made.set_temperature(-10.5)
        assert made.read().setpoint == -10.5


def test_an_ignored_setpoint_is_an_error():
    state = (b"$00I", VT4002)
    with chamber(Ascii2Chamber, state, state, (COLD, b"0\r"), state) as made:
        with pytest.raises(InstrumentError, match="ignored"):
            made.set_temperature(-10.5)


def test_a_32_bit_frame_keeps_the_other_setpoints():
    frame = b"$01E 0050.0 0080.0 0090.0 0000.0 0000.0 0000.0 0000.0 01" + b"0" * 30
    state = (b"$01I", VC3)
    with chamber(Ascii2Chamber, state, state, (frame, None), state, address=1) as made:
        made.set_temperature(50)


def test_the_fault_bit_brings_the_faults_text():
    faulty = (b"$00I", VT4002[:-17] + b"0111000000000000\r")
    text = (b"$00F", b"01 software test spec.protection.. \r")
    with chamber(Ascii2Chamber, faulty, faulty, text) as made:
        assert made.read().fault == "01 software test spec.protection.."


def test_simserv_sets_starts_and_reads_back_in_latin_1():
    exchanges = [
        ("99997¶1¶1", "1¶VT3 7034"),
        ("99997¶1¶3", "1¶123"),
        ("11001¶1¶1¶30.0", "1"),
        ("14001¶1¶1¶1", "1"),
        *[("11002¶1¶1", "1¶30.00"), ("11004¶1¶1", "1¶23.90"), ("10012¶1", "1¶3")] * 2,
        ("11002¶1¶1", "-8"),
    ]
    encoded = [(a.encode("latin-1"), b.encode("latin-1") + b"\r\n") for a, b in exchanges]
    with chamber(SimServChamber, *encoded, switch_delay_s=0) as made:
        made.set_temperature(30)
        assert made.read()[1:] == (30.0, 23.9, True, "")
        with pytest.raises(InstrumentError, match="no such index"):
            made.read()


@given(st.integers(0, 85), st.integers(0, 3), st.text("0123456789.- \xfe#e+", max_size=2))
def test_a_damaged_state_is_refused_or_says_just_what_it_shows(place, lost, inserted):
    text = VT4002.decode().strip()
    text = text[:place] + inserted + text[place + lost :]
    with contextlib.suppress(InstrumentError):
        values, bits = parse_state(text)
        assert " ".join([*[f"{value:06.1f}" for value in values], bits]) == text


@given(st.text("0123456789.-¶ einfa_", max_size=8))
def test_a_simserv_reply_is_a_plain_number_or_an_instrument_error(text):
    with contextlib.suppress(InstrumentError):
        assert abs(parse_number(parse_reply(f"1¶{text}"))) < 1e6
    if not text.startswith("1"):
        with pytest.raises(InstrumentError):
            parse_reply(text)
