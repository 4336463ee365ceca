"""Writes a run as one CSV table, with our labels or those of the Battery Data Format."""

import re
from pathlib import Path

import pandas as pd

from labrig.errors import InputError
from labrig.files import check_output, replacing
from labrig.recording.schema import STREAMS, Source
from labrig.tables.labels import BDF_CORE, ESTIMATE_LABELS, LABELS

_MEASURED = {
    "electrical": ("current", "voltage"),
    "impedance": ("frequency", "real", "imag"),
    "temperature": ("ambient", "surface", "core"),
    "ends": ("top", "bottom"),
}


def as_text(cell: str) -> str:
    """With an apostrophe before anything that a spreadsheet would run as a formula.

    That includes text after a semicolon or tab, where some spreadsheets start a new cell.
    """
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""", r"\1'", cell)


def export(source: Source, out: Path) -> int:
    """Streams share a row where their times are equal. Returns the number of rows."""
    if out.suffix.lower() != ".csv":
        raise InputError(f"cannot export to {out.name}", "The name must end in .csv or .bdf.csv.")
    check_output(out)
    labels = {stream: {name: LABELS[name] for name in names} for stream, names in _MEASURED.items()}
    if out.name.lower().endswith(".bdf.csv"):
        labels["temperature"]["core"] = BDF_CORE
    else:
        labels["chamber"] = {"setpoint": LABELS["setpoint"], "temperature": LABELS["chamber"]}
        labels["estimate"] = ESTIMATE_LABELS
        labels["events"] = {"level": "Event Level", "message": "Event"}
        # Programs may read the columns above by position, so further ones go at the end.
        labels["soc"] = {"soc": LABELS["soc"]}
        labels["field"] = {end: f"Estimated {LABELS[end]}" for end in _MEASURED["ends"]}
    frames = []
    for stream, names in labels.items():
        frame = pd.DataFrame(source.rows(stream), columns=list(STREAMS[stream]))
        if stream == "events":
            frame["message"] = frame["message"].map(as_text)
            frame["level"] = frame["level"].map(as_text)
        if len(frame) or stream == "electrical":
            time = frame["time"].astype(float)
            index = pd.MultiIndex.from_arrays([time, time.groupby(time).cumcount()])
            frames.append(frame[list(names)].rename(columns=names).set_axis(index))
    table = pd.concat(frames, axis=1).sort_index().droplevel(1).rename_axis(LABELS["time"])
    with replacing(out) as draft:
        table.to_csv(draft, encoding="utf-8", lineterminator="\n")
    return len(table)
