"""Clients that other people wrote for the real instruments work against the simulated ones."""

import contextlib
from urllib.parse import urlsplit

import pytest
import pyvisa

from tests.support import posix_only, simulated_rig


def client(module):
    return pytest.importorskip(module, reason="pip install --no-deps -r clients.txt, beside this")


@contextlib.contextmanager
def rig(*switches):
    with simulated_rig("chamber", "sensors=ideal", *switches) as (_, simulated, clock):
        yield simulated, clock


def test_basil_drives_the_simserv_chamber():
    link, driver = client("basil.TL.Socket"), client("basil.HL.weiss_labevent")
    with rig("chamber=simserv") as (simulated, _):
        port = urlsplit(simulated.settings["chamber"]["port"]).port
        init = {"address": "127.0.0.1", "port": port, "write_termination": "\r\n"}
        socket = link.Socket({"name": "socket", "init": init})
        socket.init()
        chamber = driver.weissLabEvent(socket, {"name": "chamber"})
        chamber.init()
        chamber.set_temperature(-12.5)
        chamber.start_manual_mode()
        assert chamber.get_air_dryer() and chamber.get_condensation_protection()
        chamber.set_air_dryer(False)
        assert not chamber.get_air_dryer() and chamber.get_status() == "3: Test running"
        assert chamber.get_temperature_setpoint() == simulated.world.air.setpoint == -12.5
        assert chamber.get_temperature() == pytest.approx(23, abs=0.1)
        socket.close()


@posix_only
def test_pyvt4002_drives_the_vt4002_at_another_address():
    library = client("VT4002")
    with rig("link=pty", "chamber_address=3") as (simulated, _):
        port = simulated.settings["chamber"]["port"]
        chamber = library.Connection(port, chamber_address="03", timeout_s=0.5)
        assert chamber.set_nominal_values(31.5).strip() == "0"
        assert chamber.start_program(7).strip() == "0" and simulated.world.air.running
        state = chamber.get_actual_values()
        assert (state.temp1_nominal(), state.temp1_actual()) == (31.5, 23)
        chamber.stop_program()
        assert not simulated.world.air.running


@posix_only
def test_daqmon_runs_a_timed_scan_over_three_cards():
    library = client("daqmon.instrument")
    with rig("link=pty", "logger=34970A") as (simulated, clock):
        resource = simulated.settings["logger"]["resource"]
        logger = library.HP34970A(resource.removeprefix("ASRL").removesuffix("::INSTR"))
        logger.open()
        channels = [102, 201, 320]
        logger.configure_thermocouple(channels, "K", nplc=1.0)
        logger.set_scan_list(channels)
        logger.set_scan_interval(10)
        logger.set_scan_count(0)
        logger.enable_channel_in_readings()
        logger.initiate_scan()
        assert logger.get_data_count() == 3
        clock.sleep(25)
        readings = logger.query_readings_with_channels(f"DATA:REM? {logger.get_data_count()}")
        logger.abort_scan()
        assert [channel for _, channel in readings] == channels * 3
        assert readings[0][0] == pytest.approx(23, abs=0.1)
        assert logger.get_scan_channel_list() == "#214(@102,201,320)"
        assert logger.query_channel_nplc(201, "TEMP") == "+1.00000000E+00"
        assert logger.query("SYST:ERR?") == '+0,"No error"'
        logger.close()


def test_dvg_devices_reads_the_cards_and_a_scan():
    library = client("dvg_devices.Keysight_3497xA_protocol_SCPI")
    setup = ["rout:open", "conf:temp TC,J,", "unit:temp C,", "sens:temp:tran:tc:rjun:type INT,"]
    setup += ["sens:temp:tran:tc:check ON,", "sens:temp:nplc 1,", "rout:scan"]
    with rig("slot_300=empty", "relay_cycles=77") as (simulated, _):
        logger = library.Keysight_3497xA(simulated.settings["logger"]["resource"])
        assert logger.connect(pyvisa.ResourceManager("@py"))
        assert logger.begin([f"{command} (@101:103)" for command in setup])
        assert logger.init_scan() and logger.fetch_scan()
        logger.close()
    assert logger.state.readings == pytest.approx([23] * 3, abs=0.1) and not logger.state.all_errors
    assert logger.state.all_scan_list_channels == ["101", "102", "103"]
    assert (logger.diag.slot_2_relay_cycles, logger.diag.slot_3_ctype) == ([77] * 20, "none")


@pytest.mark.parametrize(("model", "ramps"), [("vt4002", 10), ("vc3", 4)])
def test_a_ramp_moves_the_setpoint_that_is_shown(model, ramps):
    with rig(f"chamber={model}") as (simulated, clock):
        chamber = simulated.chamber
        assert chamber.ascii2("$00U" + " 0002.0" * ramps) == "0\r"
        assert chamber.ascii2("$00U 0002.0") is None
        others = "0000.0 " * 4 if model == "vt4002" else "0040.0 0090.0 " + "0000.0 " * 4
        chamber.ascii2(f"$00E 0040.0 {others}" + "0101".ljust(16 if ramps == 10 else 32, "0"))
        clock.sleep(90)
        simulated.world.catch_up()
        assert chamber.ascii2("$00I").startswith("0026.0 ")
