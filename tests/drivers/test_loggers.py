import contextlib
import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import InstrumentError
from drivers.clock import VirtualClock
from drivers.keysight import KeysightLogger, parse_readings
from drivers.pico_tc08 import Tc08Logger
from tests.support import instrument, posix_only, simulated_rig, transcript

READING = "+2.51230000E+01,101,-1.05000000E+01,102,+9.90000000E+37,103"
ALL = "(@101,102,103)"


@contextlib.contextmanager
def keysight(identity, junctions, *more):
    setup = [
        ("ABOR", None),
        ("*OPC?", "1"),
        ("*IDN?", identity),
        ("*CLS", None),
        (f"CONF:TEMP TC,K,{ALL}", None),
        (f"UNIT:TEMP C,{ALL}", None),
        (f"SENS:TEMP:TRAN:TC:RJUN:TYPE INT,{ALL}", None),
        (f"SENS:TEMP:TRAN:TC:CHEC ON,{ALL}", None),
        (f"SENS:TEMP:NPLC 1,{ALL}", None),
        (f"ROUT:SCAN {ALL}", None),
        ("FORM:READ:CHAN ON", None),
        *[(f"FORM:READ:{field} OFF", None) for field in ("UNIT", "TIME", "ALAR")],
        ("SYST:ERR?", '+0,"No error"'),
        (f"SENS:TEMP:TRAN:TC:RJUN:TYPE? {ALL}", junctions),
    ]
    exchanges = [(a.encode(), b and b.encode() + b"\n") for a, b in [*setup, *more]]
    with transcript(b"\n", *exchanges) as port:
        resource = f"TCPIP::127.0.0.1::{port}::SOCKET"
        config = KeysightLogger.Settings(resource=resource, core=103, surface=101, ambient=102)
        with contextlib.closing(KeysightLogger(config, VirtualClock())) as logger:
            yield logger


@pytest.mark.parametrize(
    "identity",
    [
        "HEWLETT-PACKARD,34970A,0,12-1-2\r",
        "Agilent Technologies,34972A,MY49018071,1.16-1.12-02-02",
        "Keysight Technologies,DAQ970A,MY12345678,A.02.04-00.16-11.29-00.02-02-01",
    ],
)
def test_keysight_is_set_up_in_order_and_read_by_channel(identity):
    with keysight(identity, "INT,INT,INT", ("READ?", READING)) as logger:
        assert logger.connect() == identity.strip()
        assert logger.read()[1:] == pytest.approx((math.nan, 25.123, -10.5), nan_ok=True)


def test_a_fixed_junction_is_refused():
    with keysight("HEWLETT-PACKARD,34970A,0,13-2-2", "INT,FIX,INT") as logger:
        with pytest.raises(InstrumentError, match="reference junction"):
            logger.connect()


@given(st.lists(st.floats(-200, 1400) | st.sampled_from([9.9e37, -9.9e37]), min_size=1), st.data())
def test_readings_parse_whole_or_not_at_all(values, data):
    sent = dict(enumerate(values, start=101))
    reply = ",".join(f"{round(value, 3):+.8E},{channel}" for channel, value in sent.items())
    expected = {channel: value if abs(value) < 1e4 else math.nan for channel, value in sent.items()}
    assert parse_readings(reply, set(sent)) == pytest.approx(expected, abs=1e-3, nan_ok=True)
    cut = data.draw(st.integers(1, len(reply) - 1))
    for damaged in (reply[:cut], reply[cut:], f"{reply[:cut]}#{reply[cut:]}"):
        with pytest.raises(InstrumentError):
            parse_readings(damaged, set(sent))


def tc08(overflow=0, handle=7):
    calls = []

    def function(name):
        def call(*arguments):
            calls.append((name, *[a for a in arguments if isinstance(a, int | bytes)]))
            if name == "get_single":
                arguments[1][:] = [22.0, math.nan, 31.5, 0, 0, 8.25, 0, 0, 0]
                arguments[2]._obj.value = overflow
            return {"open_unit": handle, "get_last_error": 0}.get(name, 1)

        return call

    names = (
        "open_unit close_unit set_mains set_channel get_single get_formatted_info get_last_error"
    )
    library = SimpleNamespace(**{f"usb_tc08_{name}": function(name) for name in names.split()})
    config = Tc08Logger.Settings(core=2, ambient=5, mains_Hz=60, thermocouple="T")
    return Tc08Logger(config, VirtualClock(), library), calls


def test_tc08_calls():
    logger, calls = tc08()
    logger.connect()
    assert logger.read()[1:] == pytest.approx((31.5, math.nan, 8.25), nan_ok=True)
    logger.close()
    assert calls == [
        ("open_unit",),
        ("set_mains", 7, 1),
        *[("set_channel", 7, index, kind.encode()) for index, kind in enumerate("C T  T   ")],
        ("get_formatted_info", 7, 256),
        ("get_single", 7, 0),
        ("close_unit", 7),
    ]


@pytest.mark.parametrize("flags", [0b100, 0b10])
def test_a_tc08_overflow_spoils_its_own_input_whichever_way_the_bits_count(flags):
    logger, _ = tc08(overflow=flags)
    logger.connect()
    assert logger.read()[1:] == pytest.approx((math.nan, math.nan, 8.25), nan_ok=True)


@pytest.mark.parametrize("bits", ["from-0", "from-1"])
@pytest.mark.parametrize("since", [0, 5])
def test_a_tc08_overflow_spares_the_inputs_beside_it(bits, since):
    switches = ("logger=tc08", f"overflow_bits={bits}", "sensors=ideal")
    faults = [f"logger-overflow=surface@{since}"]
    with instrument("logger", *switches, faults=faults) as (logger, _, clock):
        logger.connect()
        logger.read()
        clock.sleep(10)
        assert logger.read()[1:] == pytest.approx((23, math.nan, 23), abs=0.1, nan_ok=True)


@pytest.mark.parametrize("link", ["link=tcp", pytest.param("link=pty", marks=posix_only)])
def test_a_logger_left_scanning_is_taken_over_and_its_other_cards_are_left_alone(link):
    switches = (link, "left_scanning=true", "slot_300=34903A", "sensors=ideal")
    with simulated_rig("logger", *switches) as (logger, rig, _):
        rig.logger.handle("*OPC?")
        logger.connect()
        assert logger.read()[1:] == pytest.approx((23, 23, 23), abs=0.1)
        assert rig.logger.closed == {301}
        rig.logger.handle("*RST")
        assert not rig.logger.closed


def test_each_scan_is_counted_against_the_relays_of_its_inputs():
    with instrument("logger", "relay_cycles=1000", "thermocouples=surface") as (logger, _, _):
        logger.watch([205, 320])
        logger.connect()
        for _ in range(3):
            logger.scan()
        assert logger.relay_wear().cycles == dict.fromkeys((102, 103, 205, 320), 1003)


def test_tc08_takes_zero_for_a_failure():
    with pytest.raises(InstrumentError, match="no unit found"):
        tc08(handle=0)[0].connect()
