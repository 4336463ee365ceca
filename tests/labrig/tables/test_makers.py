import csv
import io
import re
from datetime import UTC
from pathlib import Path

import numpy as np
import pytest

from labrig.recording.schema import STREAMS
from labrig.tables.labels import parse_mapping
from labrig.tables.streams import align, stream_rows
from labrig.tables.table import Reader, joined
from labrig.tables.values import Options
from tests.labrig.tables.exports import EXPORTS

each_export = pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)


def reader_of(export, warnings, growing=False):
    options = Options([parse_mapping(text) for text in export.columns])
    return Reader(Path("export.txt"), warnings.append, options, growing)


def check(export, batches):
    expected = export.expected
    stream = next(name for name, columns in STREAMS.items() if list(expected)[1] in columns)
    batch = joined(batches)
    rows = stream_rows("export", batch)[stream]
    found = batch.columns | dict(zip(STREAMS[stream], rows.T, strict=True))
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-6, err_msg=name)


@each_export
def test_a_makers_export_is_known_by_its_content(export):
    Path("export.txt").write_text(export.text, "utf-8")
    reader = reader_of(export, warnings := [])
    check(export, list(reader.batches()))
    assert reader.heading.maker.name == export.maker
    assert align([reader]).start == (export.start and export.start.replace(tzinfo=UTC))
    assert not [w for w in warnings if not re.search("takes its sign|not used, as nothing", w)]


def through_a_spreadsheet(text, delimiter, decimal=".", quoting=csv.QUOTE_MINIMAL):
    """Opened with its own delimiter, and saved with another, every row as wide as the widest."""
    own = max("\t;,", key=text.splitlines()[-1 if "<Seg" not in text else -6].count)
    rows = list(csv.reader(io.StringIO(text.replace("\0", "")), delimiter=own))
    width = max(map(len, rows))
    rows = [
        [re.sub(r"^( *-?\d+)\.(\d+([eE][-+]\d+)?)$", rf"\1{decimal}\2", cell) for cell in row]
        + [""] * (width - len(row))
        for row in rows
    ]
    csv.writer(saved := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
    return saved.getvalue()


SAVED_AGAIN = {
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda text: text.replace("Ω", "Ohm").replace("\n", "\r\n").encode("cp1252"),
    "encoded twice": lambda text: text.encode().decode("cp1252").encode("utf-8-sig"),
    "capitals": lambda text: text.upper().encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "semicolons": lambda text: through_a_spreadsheet(text, ";", ",").encode(),
    "tabs": lambda text: through_a_spreadsheet(text, "\t", ",").encode(),
    "quoted": lambda text: through_a_spreadsheet(text, ",", quoting=csv.QUOTE_ALL).encode(),
}


@each_export
@pytest.mark.parametrize("save", SAVED_AGAIN.values(), ids=SAVED_AGAIN)
def test_an_export_that_was_saved_again_reads_the_same(export, save):
    Path("export.txt").write_bytes(save(export.text))
    check(export, list(reader_of(export, []).batches()))


@each_export
def test_an_export_that_grows_by_a_few_bytes_reads_the_same(export):
    content, batches = export.text.replace("\n", "\r\n").encode(), []
    reader = reader_of(export, [], growing=True)
    for start in range(0, len(content), 23):
        with Path("export.txt").open("ab") as file:
            file.write(content[start : start + 23])
        batches += reader.batches()
    check(export, [*batches, *reader.close()])
