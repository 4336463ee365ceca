"""Replies are those printed in manuals or noted from real chambers."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import ChamberSample, InstrumentError
from drivers.clock import VirtualClock
from drivers.votsch_ascii2 import Ascii2Chamber, parse_state
from drivers.votsch_setpoint import Setpoint
from drivers.votsch_simserv import SimServChamber, parse_number, parse_reply
from mock_instruments.faults import CHOICES
from tests.support import simulated_rig, transcript

VT4002 = b"0010.0 0011.2 0000.0 0011.2 0000.0 0011.2 0000.0 0011.2 0000.0 0011.2 0101010101010101\r"
VC3 = (
    b"0050.0 0024.6 0080.0 0066.7 0090.0 0090.0 0000.0 0023.8 0000.0 0022.2 0000.0 0025.5 0000.0 "
    b"0024.4 01100000000000000000000000000000\r"
)
VTS = b"0026.0 0025.7 0050.0 0001.0 01100000000000000000000000000000\r"
COLD = b"$00E -010.5 0000.0 0000.0 0000.0 0000.0 0101010100000101"


@contextlib.contextmanager
def chamber(driver, *exchanges, **settings):
    with transcript(b"\r", *exchanges) as port:
        config = driver.Settings(
            port=f"socket://127.0.0.1:{port}", pause_s=0, confirm_s=0, **settings
        )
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
    state, write = (b"$00I", VT4002), (COLD, b"0\r")
    no_ramps = (b"$00U" + b" 0000.0" * 10, b"0\r")
    exchanges = [state, state, write, state, no_ramps, state, write, state]
    with chamber(Ascii2Chamber, *exchanges) as made:
        with pytest.raises(InstrumentError, match="ignored"):
            made.set_temperature(-10.5)


def bits(width, *on):
    return "".join(str(int(bit in on)) for bit in range(width))


# A stopped chamber's values and outputs; then the other values and the width of a write.
LAYOUTS = {
    "VC3 7060": (
        "0080.0 0066.7 0090.0 0090.0 0000.0 0023.8 0000.0 0022.2 0000.0 0025.5 0000.0 0024.4",
        (2, 7, 10, 11),
        "0080.0 0090.0 0000.0 0000.0 0000.0 0000.0",
        32,
    ),
    "VT3 7060 with a cabinet": (
        "0021.0 0022.4 -019.0 0023.1 0005.0 0008.0 "
        "0000.0 0023.8 0000.0 0022.2 0000.0 0025.5 0000.0 0024.4",
        (3, 9, 12),
        "0021.0 -019.0 0005.0 0008.0 0000.0 0000.0 0000.0 0000.0",
        32,
    ),
    "DYNAMIC": (
        "0040.0 0038.3 0090.0 0012.0 0005.0 0023.8 0022.2 0025.5 0024.4",
        (2, 6, 25),
        "0040.0 0090.0 0012.0 0005.0",
        26,
    ),
    "VTS 7011-5": ("0050.0 0001.0", (2,), "0050.0 0001.0", 32),
    "VC L4006": ("0045.0 0044.1 0021.3", (2, 16), "0045.0", 17),
}


@pytest.mark.parametrize(("others", "on", "written", "width"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_32_bit_write_keeps_every_other_setpoint_and_output(others, on, written, width):
    stopped = (b"$01I", f"0026.0 0025.7 {others} {bits(32, *on)}\r".encode())
    running = (b"$01I", f"-010.5 0025.7 {others} {bits(32, 1, *on)}\r".encode())
    start = (f"$01E -010.5 {written} {bits(width, 1, *on)}".encode(), b"0\r")
    stop = (f"$01E -010.5 {written} {bits(width, *on)}".encode(), None)
    undescribed = (b"$01?", None)
    exchanges = [stopped, stopped, undescribed, start, running, running, stop, stopped]
    with chamber(Ascii2Chamber, *exchanges, address=1, timeout_s=0.5) as made:
        made.set_temperature(-10.5)
        made.stop()


def test_a_vt4002_write_keeps_the_outputs_and_sends_no_inputs():
    """The first frame has the bits of the manual's own example."""
    frame = b"$00E 0010.0 0000.0 0000.0 0000.0 0000.0 "
    state, stopped = (b"$00I", VT4002), (b"$00I", VT4002[:-17] + b"0001010101010101\r")
    start, stop = (frame + b"0101010100000101", b"0\r"), (frame + b"0001010100000101", b"0\r")
    with chamber(Ascii2Chamber, state, state, start, state, state, stop, stopped) as made:
        made.set_temperature(10)
        made.stop()


def test_the_controllers_own_description_counts_before_a_known_layout_of_the_same_length():
    description = (
        b"ASCII-2 PROTOCOL CONFIGURATION\r\nExample of an ASCII E-String:\r\n"
        b"$01E CV01 CV02 CV03 SV01 DO00DO01DO02DO\r\n03DO04<CR>\r\n\r\nDescription:\r\n"
        b"Example of  an ASCII I-String:\r\n$01I<CR>\r\n"
        b"CV01 CV01 CV02 CV02 CV03 CV03 SV01 MV01 MV02 MV03 MV04 DO00 DO01\r\nDO02 <CR>\r\n"
    )
    values = " ".join(f"{value:06.1f}" for value in range(20, 31))
    state = (b"$01I", f"{values} {bits(32, 1, 4)}\r".encode())
    frame = (b"$01E 0020.0 0022.0 0024.0 0026.0 01001", b"0\r")
    exchanges = [state, state, (b"$01?", description), frame, state]
    with chamber(Ascii2Chamber, *exchanges, address=1) as made:
        made.set_temperature(20)


def test_an_unknown_layout_is_never_written_to_unless_the_rig_file_describes_it():
    state = (b"$00I", f"0020.0 0021.0 0003.0 0004.0 0005.0 0006.0 {bits(32, 1)}\r".encode())
    with chamber(Ascii2Chamber, state, state, (b"$00?", b"1\r")) as made:
        with pytest.raises(InstrumentError, match="nothing is written"):
            made.set_temperature(20)
    frame = (b"$00E 0020.0 0006.0 0000.0 01000000", None)
    described = {"write_from": [5], "write_values": 3, "write_bits": 8}
    with chamber(Ascii2Chamber, state, state, frame, state, **described) as made:
        made.set_temperature(20)


def test_start_without_temperature_control_is_not_running():
    with simulated_rig("chamber", "temperature_control=false") as (made, rig, _):
        made.connect()
        assert rig.chamber.ascii2("$00I").split()[-1].startswith("0100")
        assert not made.read().running
        made.set_temperature(30)
        assert rig.world.air.running


@pytest.mark.parametrize("model", [name for name in CHOICES["chamber"] if name != "none"])
def test_a_ramp_left_set_and_a_late_display_change_nothing_else(model):
    switches = (f"chamber={model}", "ramp_K_min=0.5", "write_delay_s=0.05", "chamber_address=7")
    with simulated_rig("chamber", *switches) as (made, rig, _):
        before = dict(rig.chamber.values), set(rig.chamber.outputs)
        made.connect()
        made.set_temperature(-10.5)
        assert (rig.world.air.setpoint, rig.world.air.running) == (-10.5, True)
        made.stop()
        assert not rig.world.air.running and made.cancelled_ramp
        assert (rig.chamber.values, rig.chamber.outputs) == before and before[1]


def test_a_ramp_that_cannot_be_cancelled_is_followed_while_it_moves_the_right_way():
    shown = iter([(0, 20.0), (5, 20.4), (60, 25.0), (100, 25.0), (300, 25.0)])
    setpoint = Setpoint(lambda: ChamberSample(*next(shown), 20.0), lambda: None, patience=0)
    setpoint.command(lambda: None, 40.0, start=True)
    assert [setpoint.state().setpoint for _ in range(3)] == [40, 40, 25]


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
