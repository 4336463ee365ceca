import json
import os
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.harness import A123, group, wait_for
from estimators.stream import Options as EstimatorOptions
from labrig.analysis.replay import replay
from labrig.errors import InputError
from labrig.following.files import PATIENCE
from labrig.following.follower import Follower, Orders
from labrig.recording.access import reading
from labrig.recording.status import read_status
from labrig.settings.cell import load_cell
from labrig.tables.labels import LABELS
from labrig.tables.streams import QUANTITIES
from labrig.tables.values import Options
from tests.labrig.tables.binary import gcpl_rows, mpr
from tests.support import cell_file, events, posix_only, web_server

HEADER = "time/s,I/A,U/V\n"


class Following:
    """A follower in this process, on a clock that the test moves."""

    def __init__(self, *names, cell="a123-26650", ambient=25.0, method="joint", soc=None):
        files = {Path(name): 0.0 for name in names}
        estimating = EstimatorOptions(method, ambient=ambient)
        orders = Orders(files, Options(), load_cell(cell), estimating, soc, Path("f.h5"))
        self.now, self.heard = 0.0, []
        self.follower = Follower(orders, lambda *event: self.heard.append(event))
        self.follower.begin([], self.now)

    def look(self, after=0.1):
        self.now += after
        while self.follower.step(self.now):
            pass
        return self.follower.describe()

    def said(self, *levels):
        return "\n".join(message for _, level, message in self.heard if level in levels)

    def end(self):
        self.follower.end("completed", "", self.now)
        return group(Path("f.h5"), "electrical")


def append(name, content):
    with Path(name).open("ab") as file:
        file.write(content if isinstance(content, bytes) else content.encode())


def lines(start, stop, current=-2.0):
    return "".join(
        f"{t},{current},{3.3 + current / 100 - t / 1e4:.4f}\n" for t in range(start, stop)
    )


def assert_same_as_import(cli, *files, **options):
    cli("import", *files, "--out=i.h5")
    for stream in QUANTITIES:
        np.testing.assert_equal(group(Path("f.h5"), stream), group(Path("i.h5"), stream))
    with reading(Path("i.h5")) as source:
        options = EstimatorOptions(**options)
        offline = list(replay(source, load_cell("a123-26650"), options, None, lambda _: None))
    live = group(Path("f.h5"), "estimate")
    assert len(offline) > 100
    for column in ("time", "core", "surface", "core_std", "h"):
        np.testing.assert_equal(live[column], [getattr(each, column) for each in offline])


@pytest.mark.parametrize("restarts", [(), (12, 25)])
def test_oxford_run_2_in_arbitrary_pieces_gives_what_import_gives(cli, shared, restarts):
    whole = {p.name: p.read_bytes() for p in (shared / "data/oxford-26650/run2").glob("*.csv")}
    random, pieces = np.random.default_rng(len(restarts)), {}
    for name, content in whole.items():
        cuts = [0, 7, *sorted(random.integers(8, len(content), 38)), len(content)]
        pieces[name] = [content[start:stop] for start, stop in zip(cuts, cuts[1:], strict=False)]
    following = Following(*whole, ambient=None)
    for number in range(40):
        for name in whole:
            append(name, pieces[name][number])
            status = following.look()
        if number in restarts:
            following.end()
            following = Following(*whole, ambient=None)
    assert status["estimate"]["time_s"] > 3400
    following.end()
    assert_same_as_import(cli, *whole)


def pulses(count):
    time = np.arange(count) * 2.0
    current = np.where(time % 60 < 40, -8.0, 0.0)
    return gcpl_rows(time, current, 3.3 + 0.01 * current)


@pytest.mark.parametrize("version", [3, 11])
@pytest.mark.parametrize("by_ec_lab", [True, False])
def test_a_growing_mpr_gives_what_import_gives(cli, version, by_ec_lab):
    """EC-Lab brings the count of rows up to date; a copy in progress has the final one."""
    pytest.importorskip("yadg", reason="needs the mpr extra")
    rows, following = pulses(200), Following("a.mpr", method="open-loop")
    whole = mpr(rows, version, datetime(2026, 1, 15, 10))
    for size in range(0, len(whole), 211):
        Path("a.mpr").write_bytes(mpr(rows[: size // 45], version) if by_ec_lab else whole[:size])
        following.look()
    Path("a.mpr").write_bytes(whole)
    assert following.end()["current"][1:4] == pytest.approx([-8, -8, -8])
    assert_same_as_import(cli, "a.mpr", ambient=25.0, method="open-loop")


def test_each_technique_of_ec_lab_is_found_by_a_pattern_and_none_counts_as_stalled():
    following = Following("cell_*.csv")
    append("cell_01.csv", HEADER + lines(0, 10))
    following.look()
    append("cell_02.csv", HEADER)
    for second in range(10, 100):
        append("cell_02.csv", lines(second, second + 1, 0.0))
        status = following.look(1.0)
    assert status["estimate"]["time_s"] > 90 and not following.said("fault")
    assert following.end()["time"].tolist() == list(range(100))


@pytest.mark.parametrize("name", ["a.csv", "a.mpr"])
def test_an_update_reads_only_what_is_new_and_leaves_the_file_alone(monkeypatch, name):
    def write(count):
        text = (HEADER + lines(0, count)).encode()
        Path(name).write_bytes(text if name == "a.csv" else mpr(pulses(count)))

    if name == "a.mpr":
        pytest.importorskip("yadg", reason="needs the mpr extra")
    write(3000)
    before = (following := Following(name, ambient=None)).look()["time_s"]
    write(3002)
    modes, sizes, real_open = [], [], Path.open

    def counting(path, mode="r", *arguments, **keywords):
        file = real_open(path, mode, *arguments, **keywords)
        if path.name == name:
            modes.append(mode)
            read = file.read
            file.read = lambda *size: sizes.append(len(data := read(*size))) or data
        return file

    monkeypatch.setattr(Path, "open", counting)
    assert following.look()["time_s"] > before
    assert set(modes) == {"rb"} and 0 < sum(sizes) < 3000
    Path(name).rename("moved")  # Windows would refuse while it is open.
    following.end()


@pytest.mark.parametrize(
    ("replacement", "times", "warned"),
    [
        (HEADER + lines(0, 30), range(30), False),
        ((HEADER + lines(0, 30)).replace(",", ";").replace(".", ","), range(30), False),
        (HEADER + lines(20, 30), range(30), False),
        (HEADER + lines(15, 30), range(30), False),
        (HEADER + lines(0, 5, 1.0), range(25), True),
        (HEADER + lines(0, 1) + lines(1, 5, 1.0), range(25), True),
    ],
    ids=[
        "saved again",
        "in another form",
        "rotated",
        "trimmed",
        "a new test",
        "one that starts alike",
    ],
)
def test_a_replaced_file_loses_no_row_and_repeats_none(replacement, times, warned):
    append("a.csv", HEADER + lines(0, 20))
    (following := Following("a.csv")).look()
    Path("a.csv").unlink()
    following.look()
    for line in replacement.splitlines(keepends=True) if warned else [replacement]:
        append("a.csv", line)
        following.look()
    assert following.end()["time"].tolist() == list(times)
    assert ("replaced by other data" in following.said("warning")) == warned


def test_a_stalled_file_is_reported_and_holds_up_neither_the_others_nor_the_estimate():
    append("a.csv", HEADER + lines(0, 5))
    append("t.csv", "time/s,Ambient/C,Surface/C\n0,25,25\n1,25,25\n2,25,25.")
    following = Following("a.csv", "t.csv", ambient=None)
    assert following.look()["surface_degC"] == 25
    for second in range(5, 60):
        append("a.csv", lines(second, second + 1))
        status = following.look(1.0)
    assert "t.csv has stalled" in following.said("fault")
    assert status["surface_degC"] is None and not status["instruments"]["t.csv"]["ok"]
    assert status["estimate"]["time_s"] > 55
    append("t.csv", "5\n60,25,26\n")
    assert following.look()["surface_degC"] == 26
    status = following.look(10 * PATIENCE)
    assert (status["state"], status["current_A"], status["estimate"]) == ("waiting", None, None)
    following.end()
    assert group(Path("f.h5"), "temperature")["surface"].tolist() == [25, 25, 25.5, 26]


@pytest.mark.parametrize(("end", "rows"), [("3,-2.0,3.2797", 4), ("3,-2.0,3.2", 3), ("3,-2", 3)])
def test_a_last_row_with_no_line_end_is_taken_only_if_it_is_whole(end, rows):
    append("a.csv", HEADER + lines(0, 3) + end)
    following = Following("a.csv")
    assert following.look()["time_s"] == 2
    assert len(following.end()["time"]) == rows


def test_a_bad_row_is_skipped_with_a_warning():
    append("a.csv", HEADER + lines(0, 3))
    (following := Following("a.csv")).look()
    append("a.csv", "3,oops,3.3\n" + lines(4, 6))
    assert following.end()["time"].tolist() == [0, 1, 2, 4, 5]
    assert "line 5" in events(Path("f.h5"))


def test_a_file_that_has_gone_wrong_for_good_is_not_reported_without_end():
    append("a.csv", HEADER + lines(100, 103))
    (following := Following("a.csv")).look()
    for second in range(40):
        append("a.csv", lines(second, second + 1))
        following.look(1.0)
    following.end()
    assert following.said("warning").count("time goes back") == 10
    assert "has stalled" in following.said("fault")
    assert "its new rows are skipped" in following.said("fault")


def test_a_real_mpr_in_pieces_gives_the_rows_that_import_gives(cli, shared):
    pytest.importorskip("yadg", reason="needs the mpr extra")
    whole, following = (shared / "data/ec-lab/geis.issue_149.mpr").read_bytes(), Following("a.mpr")
    for start in range(0, len(whole), 997):
        append("a.mpr", whole[start : start + 997])
        following.look()
    assert len(following.end()["time"]) == 84
    cli("import", "a.mpr", "--out=i.h5")
    np.testing.assert_equal(group(Path("f.h5"), "impedance"), group(Path("i.h5"), "impedance"))


def test_a_file_that_turns_unreadable_is_reported_and_taken_up_again():
    append("a.csv", HEADER + lines(0, 3))
    (following := Following("a.csv")).look()
    Path("a.csv").write_bytes(b"%PDF-1.7 and so on")
    following.look(10)
    following.look(10)
    assert following.said("fault").count("is a PDF document") == 1
    Path("a.csv").write_text(HEADER + lines(0, 5))
    following.look(10)
    assert following.end()["time"].tolist() == [0, 1, 2, 3, 4]


def test_stamped_files_are_aligned_although_one_comes_late():
    append("a.csv", "Timestamp,I/A,U/V\n2026-01-15 10:00:00,0,3.3\n2026-01-15 10:00:10,0,3.3\n")
    following = Following("a.csv", "t.csv")
    following.look()
    following.look(2 * PATIENCE)
    assert "waiting for t.csv: it does not exist" in following.said("warning")
    append("t.csv", "Timestamp,Surface/C\n2026-01-15 10:01:00,25\n")
    following.end()
    assert group(Path("f.h5"), "temperature")["time"].tolist() == [60]


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("-1,1.5,25", "the voltage is at 1.5 V, below"),
        ("1,4.5,25", "the voltage is at 4.5 V, over"),
        ("-90,3.0,25", "the discharging current is at 90 A"),
        ("11,3.4,25", "the charging current is at 11 A"),
        ("-25,3.1,25", "over the continuous limit of 20 A"),
        ("-1,3.3,56", "the surface thermocouple is at 56 °C, over"),
        ("1,3.3,2", "the cell charges at 2.0 °C, below"),
        ("-1,3.3,2", ""),
        ("10.05,3.4,54", ""),
    ],
)
def test_a_limit_draws_one_warning_that_says_that_labrig_cannot_act(row, warning):
    limits = "charge_current_max_A = 10\ncontinuous_current_max_A = 20\n"
    cell_file(("[limits]\n", f"[limits]\n{limits}charge_temperature_min_degC = 5\n"), bare=True)
    append("a.csv", "time/s,I/A,U/V,Surface/C\n")
    following = Following("a.csv", cell=Path("cell.toml"))
    for second in range(20):
        append("a.csv", f"{second},{row}\n")
        following.look()
    said = following.said("error")
    following.end()
    assert said.count(warning) == 1 and ("cannot stop the current" in said) == bool(warning)


@pytest.mark.parametrize("every", [1, 20, 60])
@pytest.mark.parametrize(("per_minute", "warnings"), [(19, 0), (21, 1), (-30, 0)])
def test_a_fast_rise_is_warned_of_however_seldom_it_is_logged(every, per_minute, warnings):
    append("a.csv", "time/s,U/V,Surface/C\n")
    following = Following("a.csv")
    for second in range(61):
        reading = "" if second % every else 25 + per_minute * second / 60
        append("a.csv", f"{second},3.3,{reading}\n")
        following.look()
    following.end()
    said = following.said("error")
    assert said.count("the surface thermocouple rises by") == said.count("20 K/min") == warnings


@pytest.mark.parametrize("measured", [False, True])
def test_charging_in_cold_air_is_warned_of_with_no_thermocouple(measured):
    cell_file(("[limits]\n", "[limits]\ncharge_temperature_min_degC = 5\n"), bare=True)
    append("a.csv", HEADER + lines(0, 5, 2.0))
    append("t.csv", f"time/s,{LABELS['chamber']}\n0,-10\n")
    names, ambient = (["a.csv", "t.csv"], None) if measured else (["a.csv"], -10.0)
    (following := Following(*names, cell=Path("cell.toml"), ambient=ambient)).end()
    assert "charges at -10.0 °C" in following.said("error")


def test_an_overdischarge_among_rows_that_come_at_once_is_warned_of():
    append("a.csv", HEADER + lines(0, 300, -9.0) + lines(300, 600, 9.0))
    (following := Following("a.csv", soc=0.1, method="open-loop")).end()
    assert "the state of charge is counted as -10%" in following.said("error")


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("before", "bad"),
    [(3, "{},oops,3.3\n"), (150, "{},oops,3.3\n" * 30), (150, '{},"-2,3.3\n')],
    ids=["among the first", "many", "a stray quotation mark"],
)
def test_bad_rows_hold_up_neither_the_good_ones_nor_their_warnings(before, bad, restart):
    append("a.csv", HEADER)
    following = Following("a.csv")
    after = before + 1
    for text in lines(0, before) + bad.replace("{}", str(before)), lines(after, after + 12):
        append("a.csv", text)
        following.look()
    if restart:
        following.end()
        following = Following("a.csv")
    append("a.csv", f"{after + 12},-2,1.5\n")
    following.look()
    said = following.said("error")
    assert following.end()["time"].tolist() == [*range(before), *range(after, after + 13)]
    assert "the voltage is at 1.5 V" in said


def test_a_point_with_no_frequency_costs_no_other_row():
    append("a.csv", "time/s,I/A,U/V,freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm\n0,1,3.3,,,\n")
    (following := Following("a.csv")).look()
    append("a.csv", "1,1,3.3,,0.01,0.001\n2,1,3.3,,,\n")
    assert following.end()["time"].tolist() == [0, 1, 2]
    assert "has no 'Frequency / Hz'; skipped" in following.said("warning")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_rows_that_are_written_over_zeros_are_read(encoding):
    append("a.csv", (HEADER + lines(0, 20)).encode(encoding))
    (following := Following("a.csv")).look()
    for count in (30, 40):
        Path("a.csv").write_bytes((HEADER + lines(0, count)).encode(encoding).ljust(4096, b"\0"))
        following.look(10)
    assert following.end()["time"].tolist() == list(range(40))


def test_a_pattern_says_that_it_waits_and_never_takes_the_runs_own_files():
    following = Following("f*")
    following.look()
    following.look(5)
    following.end()
    assert following.said("warning", "fault") == "waiting for f*: no file has such a name"
    append("f1.csv", HEADER + lines(0, 3))
    assert len(Following("f*").end()["time"]) == 3


@pytest.mark.parametrize("late", [False, True])
def test_files_that_each_count_from_zero_are_not_mixed(late):
    append("c1.csv", HEADER + lines(0, 20))
    following = Following("c*.csv")
    if late:
        following.look()
    append("c2.csv", HEADER + lines(0, 30, 2.0) + "30,2,4.5\n")
    assert following.end()["current"].tolist() == [-2] * 20
    assert "both give the current for the same time" in following.said("fault")
    assert "the voltage is at 4.5 V" in following.said("error")
    assert Following("c*.csv").end()["current"].tolist() == [-2] * 20


def test_short_techniques_in_a_loop_take_turns():
    for name, start in ("c1.csv", 0), ("c2.csv", 0.75):
        times = [turn + start + step for turn in (0, 1.5, 3) for step in (0, 0.25, 0.5)]
        append(name, HEADER + "".join(f"{time},{start},3.3\n" for time in times))
    assert Following("c*.csv").end()["time"].tolist() == [n / 4 for n in range(18)]


@pytest.mark.parametrize("rotated", [False, True])
def test_a_file_under_a_second_name_loses_no_row_and_repeats_none(rotated):
    append("a.csv", HEADER + lines(0, 20))
    (following := Following("a*.csv")).look()
    append("a.csv", lines(20, 22))
    shutil.copy("a.csv", "a.1.csv")
    Path("a.csv").write_text(HEADER + lines(22 if rotated else 0, 30))
    assert following.end()["time"].tolist() == list(range(30))
    assert not following.said("warning", "fault")


def test_a_file_that_is_added_at_a_restart_is_checked_and_not_dropped_in_silence():
    append("a.csv", "time/s,U/V,Ambient/C\n0,3.3,25\n9,3.3,25\n")
    Following("a.csv").end()
    append("t.csv", "time/s,Surface/C\n5,70\n10,30\n")
    (following := Following("a.csv", "t.csv")).end()
    assert "is at 70 °C" in following.said("error")
    assert "rows of t.csv came after later ones" in following.said("warning")


def test_a_logger_has_stalled_although_the_cycler_shares_one_of_its_columns():
    append("a.csv", "time/s,U/V,Ambient/C\n0,3.3,25\n")
    append("t.csv", "time/s,Surface/C,Ambient/C\n5,25,25\n")
    (following := Following("a.csv", "t.csv")).look()
    append("a.csv", "40,3.3,25\n")
    following.look(40)
    following.end()
    assert "t.csv has stalled" in following.said("fault")


@posix_only
def test_each_kind_of_warning_is_notified_also_before_a_file_has_a_row(cli, tmp_path):
    cell_file(("temperature_max_degC = 55", "temperature_max_degC = 28"))
    run, log = Path("f.h5").absolute(), Path("log.txt")
    with (
        web_server() as (address, received),
        harness.simulator(tmp_path, "--speed=20", "--set=temperature_degC=31") as rig,
    ):
        text = f'{Path(rig).read_text()}\n[notify]\nurls = ["json://{address}"]\n'
        Path("mine.toml").write_text(text)
        command = ("follow", "a.csv", "--cell=cell.toml", "--out=f.h5", "--rig=mine.toml")
        with harness.started(log, *command, "--no-dashboard") as process:
            wait_for(lambda: any("surface thermocouple is at" in str(body) for _, body in received))
            append("a.csv", "time/s,U/V,Top/C\n0,3.3,0\n30,3.3,20\n60,3.3,29\n")
            wait_for(lambda: read_status(run)["time_s"] == 60)
            cli("stop", run)
            assert process.wait(60) == 0
    messages = "\n".join(json.loads(body)["message"] for _, body in received)
    assert "top thermocouple rises" in messages and "top thermocouple is at 29" in messages


def test_a_hot_core_is_warned_of_from_the_estimate(cli, run):
    """The simulated rig stands for the other software, with limits that let the core pass 30 °C."""
    cli("export", run(harness.cycling(400), options=["--set=temperature_degC=25"]), "--out=a.csv")
    true_core = harness.truth(Path())[:, [0, 3]]
    cell_file(("temperature_max_degC = 55", "temperature_max_degC = 30"))
    following = Following("a.csv", cell=Path("cell.toml"), ambient=None)
    following.end()
    when = next(
        time
        for time, _, message in following.heard
        if "the estimate is" in message and "over" in message
    )
    assert 27 < np.interp(when, *true_core.T) < 31


def test_an_estimate_without_impedance_points_is_said_to_rest_on_the_model():
    append("a.csv", HEADER + lines(0, 400))
    (following := Following("a.csv")).end()
    assert "no impedance point at 215 Hz" in following.said("warning")


def test_another_recording_is_never_continued(cli):
    append("a.csv", HEADER + lines(0, 3))
    append("b.csv", HEADER + lines(0, 3))
    Following("a.csv").end()
    with pytest.raises(InputError, match="has followed other files"):
        Following("b.csv")
    cli("import", "a.csv", "--out=i.h5")
    assert "never overwritten" in cli("follow", "a.csv", A123, "--out=i.h5", code=2).err
    Path("c.res").write_bytes(b"\0\1\0\0Standard Jet DB" + bytes(99))
    assert "Access database" in cli("follow", "c.res", A123, "--out=c.h5", code=2).err
    assert not list(Path().glob("c.h5*"))


@posix_only
def test_the_command_goes_on_after_a_kill_notifies_and_ends_on_stop(cli):
    append("a.csv", HEADER + lines(0, 150))
    run, log = Path("f.h5").absolute(), Path("log.txt")
    with web_server() as (address, received):
        Path("rig.toml").write_text(f'ambient_degC = 25\n[notify]\nurls = ["json://{address}"]\n')
        command = ("follow", "a.csv", A123, "--out=f.h5", "--rig=rig.toml", "--method=open-loop")
        with harness.started(log, *command, "--no-dashboard") as process:
            wait_for(lambda: read_status(run)["time_s"] == 149)
            process.kill()
        append("a.csv", lines(150, 200) + "200,-2,1.5\n")
        with harness.started(log, *command, "--port=0") as process:
            assert harness.page_address(log).startswith("http://127.0.0.1")
            wait_for(lambda: read_status(run)["time_s"] == 200)
            assert "cannot stop the current" in cli("status", run).out
            assert "cannot pause" in cli("pause", run, code=2).err
            cli("stop", run)
            assert process.wait(60) == 0
    assert any("the voltage is at 1.5 V" in json.loads(body)["message"] for _, body in received)
    assert harness.status_of(run) == "completed" and os.path.getsize("f.html")
    assert "labrig follow" in cli("run", "--resume", run, code=2).err
    assert_same_as_import(cli, "a.csv", ambient=25.0, method="open-loop")


def test_the_rigs_logger_and_chamber_are_read_and_left_as_they_were(cli, tmp_path):
    append("a.csv", HEADER + lines(0, 100))
    run = Path("f.h5").absolute()
    with harness.simulator(tmp_path, "--speed=20", "--set=temperature_degC=31") as rig:
        shutil.copy(rig, "mine.toml")
        command = ("follow", "a.csv", A123, "--out=f.h5", "--rig=mine.toml", "--no-dashboard")
        with harness.started(Path("log.txt"), *command) as process:
            wait_for(lambda: read_status(run)["setpoint_degC"] and read_status(run)["core_degC"])
            cli("stop", run)
            assert process.wait(60) == 0
    temperature = group(run, "temperature")
    assert temperature["surface"] == pytest.approx(31, abs=1.5) and temperature["time"][-1] >= 99
    assert set(group(run, "chamber")["setpoint"]) == {31}
    assert not harness.truth(tmp_path)[:, 1].any()
