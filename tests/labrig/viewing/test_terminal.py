import io
import re

from labrig.viewing.terminal import Terminal

STATUS = {
    "status": "running",
    "name": "study",
    "time_s": 60,
    "progress": 0.5,
    "time_left_s": 60,
    "step": {"number": 1, "of": 2, "type": "rest", "detail": ""},
    "campaign": {"run": 2, "of": 5, "time_left_s": 11_400},
    "limit_degC": 55,
}


class Screen(io.StringIO):
    def isatty(self):
        return True


def drawn(*statuses):
    terminal = Terminal(screen := Screen())
    terminal.describe_all = lambda: statuses
    terminal.close()
    return re.sub(r"\x1b\[[0-9;?]*\w", "", screen.getvalue())


def test_the_terminal_has_the_campaign_and_a_row_for_each_cell(monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    tripped = {"status": "tripped", "message": "too hot", "margin_K": -0.2, "campaign": None}
    text = drawn(STATUS | tripped | {"channel": "a"}, STATUS | {"channel": "[b]", "voltage_V": 3.3})
    assert "run 2 of 5, about 3:10:00 left in all" in text
    assert re.search(r"a +tripped: too hot .* margin -0.2 K", text)
    assert re.search(r"\[b\] +running .* 3.300 V", text)


def test_one_cell_has_its_margins_source_and_its_doubts(monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    estimate = {"core_degC": 53.1, "band_K": 2.01, "h_W_m2K": 9, "contradiction_K": 4.0}
    status = STATUS | {"margin_K": -0.2, "margin_from": "the top of the band"}
    text = drawn(status | {"estimate": estimate | {"settled": True, "in_range": True}})
    assert "53.1 °C ± 2.1 K, CONTRADICTED by a thermocouple by 4.0 K" in text
    assert "0.2 K OVER the 55 °C limit, by the top of the band (55.2 °C)" in text
