"""Self-contained HTML documents made of tables and figures."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from labrig._version import __version__
from labrig.analysis.figures import Figure, Series
from labrig.files import check_output, replacing
from labrig.recording.schema import for_json

__all__ = ["STATIC", "Figure", "Section", "Series", "write_document"]

STATIC = Path(__file__).parent / "static"
_SCRIPTS = ("draw.js", "save.js", "chart.js", "plots.js")
_OUR_START = '<!doctype html>\n<meta charset="utf-8">\n<meta name="generator" content="labrig'


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    figures: Sequence[Figure] = ()
    listings: dict[str, str] = field(default_factory=dict)
    history: dict[str, Any] | None = None
    """The run's linked plots."""


def write_document(
    out: Path,
    title: str,
    sections: Sequence[Section],
    banner: tuple[str, str] | None = None,
    warnings: Sequence[str] = (),
) -> None:
    """`banner` is its kind, which is a run's status or "warning", and its text."""
    import jinja2

    check_output(out, _OUR_START)
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(STATIC), autoescape=True)
    page = environment.get_template("document.html").stream(
        title=title,
        banner=banner,
        warnings=warnings,
        version=__version__,
        sections=[for_json(asdict(section)) for section in sections],
        style=(STATIC / "style.css").read_text("utf-8"),
        scripts=[(STATIC / name).read_text("utf-8") for name in _SCRIPTS],
    )
    with replacing(out) as draft, draft.open("wb") as file:
        page.dump(file, "utf-8", "replace")
