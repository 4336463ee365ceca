import re
from pathlib import Path

import pytest

from labrig.errors import InputError
from labrig.settings.cell import load_cell
from labrig.settings.protocol import load_experiment
from labrig.settings.rig import load_rig

LOADERS = {
    "cell.toml": lambda path: load_cell(path).settings,
    "rig.toml": lambda path: load_rig(path).settings,
    "drive-cycle.toml": lambda path: load_experiment(path, load_cell("a123-26650"), print).protocol,
}


@pytest.fixture(autouse=True)
def starter_files(cli):
    cli("init")


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_by_notepad_open(name, encoding):
    path = Path(name)
    expected = LOADERS[name](path)
    path.write_text("# 8 °C\n" + path.read_text("utf-8"), encoding, newline="\r\n")
    assert LOADERS[name](path) == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cell.toml", "radius_m", "radius_mm", "line 7: geometry.radius_mm: .* mean radius_m"),
        ("cell.toml", "= 0.0129", "= 12.9", "line 7: geometry.radius_m: .*not 12.9"),
        ("cell.toml", "= 0.0721", "= 72.1", "check their units"),
        ("cell.toml", "= 2.3", "= 2,3", "not valid TOML.*line 12"),
        ("cell.toml", "= 2.3", "=\u00a02.3", "line 12.*no-break"),
        ("cell.toml", "= 55", "= \u221220", "line 20.*plain minus"),
        ("cell.toml", "= 35", "= nan", "current_max_A"),
        ("cell.toml", "= 35", "= true", "current_max_A"),
        ("cell.toml", "= 2.0", "= 4.5", "voltage_min_V must be below"),
        ("cell.toml", "version = 1", "version = 2", "format version 2"),
        ("cell.toml", "= 35", "= " + "[" * 5000 + "]" * 5000, "nests more than"),
        ("cell.toml", "= 35", "= 35" + " " * 2_000_000, "the limit is 1 MB"),
        ("rig.toml", "votsch-ascii2", "voetsch", "there are: votsch-ascii2"),
        ("rig.toml", "surface = 102", "surface = 101", "different channels"),
        ("rig.toml", "phase_unit", "phase_units", "line 12.*did you mean phase_unit"),
        ("rig.toml", 'name = "My rig"', "speed = 10", "only for a simulated rig"),
        ("drive-cycle.toml", '"rest"', '"rset"', "line 21: step 4.*did you mean rest"),
        ("drive-cycle.toml", "eis_every_s", "eis_every", "line 24.*did you mean eis_every_s"),
        ("drive-cycle.toml", "format_version = 1", "repeat = 99999", "unroll to more"),
        ("drive-cycle.toml", '"synthetic-hev"', '"artemis-urbam"', "did you mean artemis-urban"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(name, old, new, message):
    path = Path(name)
    path.write_text(path.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(InputError) as refusal:
        LOADERS[name](path)
    assert re.search(message, f"{refusal.value} {refusal.value.remedy}")


def test_another_code_page_is_refused_not_garbled():
    Path("cell.toml").write_text('name = "Ячейка"', "cp1251")
    with pytest.raises(InputError, match="line 1: its encoding is unknown"):
        load_cell("cell.toml")


def test_init_keeps_the_users_files(cli):
    Path("cell.toml").write_text("mine")
    assert "kept   cell.toml" in cli("init").out and Path("cell.toml").read_text() == "mine"


def test_plan_gives_duration_current_and_charge(cli):
    step = 'step = [{type = "discharge", c_rate = 2, duration_s = 360}]'
    Path("p.toml").write_text(step)
    result = cli("plan", "p.toml", "p.toml", "--cell=cell.toml", "--json")
    figures = [result.json[key] for key in ("duration_s", "peak_current_A", "soc_min", "soc_max")]
    assert figures == pytest.approx([720, 4.6, 0.1, 0.5]) and "taken as 0.5" in result.err
    assert "-10% to 10%" in cli("plan", "p.toml", "--cell=cell.toml", "--soc=0.1", code=2).err
