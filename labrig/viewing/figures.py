"""Self-contained HTML documents made of tables and figures."""

import importlib.util
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from labrig._version import __version__
from labrig.files import check_output, replacing
from labrig.recording.schema import for_json

STATIC = Path(__file__).parent / "static"
_OUR_START = '<!doctype html>\n<meta charset="utf-8">\n<meta name="generator" content="labrig'


@dataclass(frozen=True)
class Series:
    name: str
    x: Any
    y: Any
    style: Literal["line", "dots", "markers", "steps"] = "line"


@dataclass(frozen=True)
class Figure:
    """Plotly reads markup in names and axis labels, so users' text may go only in the title."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False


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


def plotly_script() -> Path:
    """The copy inside the plotly package, found without the time it takes to import that."""
    spec = importlib.util.find_spec("plotly")
    return Path(str(spec and spec.origin)).parent / "package_data" / "plotly.min.js"


def write_document(
    out: Path, title: str, sections: Sequence[Section], banner: tuple[str, str] | None = None
) -> None:
    """`banner` is a run's status and its text."""
    import jinja2

    check_output(out, _OUR_START)
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(STATIC), autoescape=True)
    page = environment.get_template("document.html").stream(
        title=title,
        banner=banner,
        version=__version__,
        sections=[for_json(asdict(section)) for section in sections],
        style=(STATIC / "style.css").read_text("utf-8"),
        scripts=(path.read_text("utf-8") for path in (plotly_script(), STATIC / "plots.js")),
    )
    with replacing(out) as draft, draft.open("wb") as file:
        page.dump(file, "utf-8", "replace")
