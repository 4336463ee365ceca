"""What is peculiar to each maker's exports. All else is left to the general reader."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from labrig.tables.labels import MAKERS_OWN, UNITS, Column, Meanings, key, recognise


@dataclass(frozen=True)
class Maker:
    name: str
    marks: str
    """A pattern that one of the top lines has, once cut down to lower-case letters and digits."""
    names: Mapping[str, str] = field(default_factory=dict)
    """The quantity of each header, without its unit, that the general reader would mistake."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By quantity, the unit that goes without saying."""
    trimmings: str = ""
    """A pattern for the parts of a header that say nothing of its quantity."""
    second_best: str = ""
    """A pattern for the headers that give way to another for the same quantity."""
    table_starts: str = ""
    """A pattern for the line below which the header is looked for."""
    table_ends: str = ""
    """A pattern for the first line that no longer belongs to the table."""
    asides: str = ""
    """A pattern for the lines between the records that are none."""
    summary: str = ""
    """A pattern for a header that only its tables with one row for each cycle have."""
    nested: bool = False
    """Rows for cycles and steps stand between the records, and are indented less."""
    sheets: str = ""
    """A pattern for the names of a workbook's sheets that hold the records, in their order."""
    started: str = ""
    """A pattern for the words before the date and time from which the time is counted."""
    month_first: bool = False
    """Its dates have the month first in every country."""
    sign_is_fixed: bool = False
    """Positive current always charges."""

    @cached_property
    def _meanings(self) -> Meanings:
        return {key(name): [(quantity, MAKERS_OWN)] for name, quantity in self.names.items()}

    def column(self, header: str) -> Column | None:
        text = re.sub(self.trimmings, "", header, flags=re.I) if self.trimmings else header
        own = recognise(text, self._meanings) if self.names else None
        column = own if own and own.rank == MAKERS_OWN else recognise(text)
        if column and not column.unit and (unit := self.units.get(column.quantity)):
            column = column._replace(unit=unit, scale=UNITS[column.quantity][unit])
        if column and self.second_best and re.search(self.second_best, header, re.I):
            column = column._replace(rank=column.rank + 1)
        return column and column._replace(header=header)


_AMPS_AND_VOLTS = {"current": "a", "voltage": "v"}
_SPECTRUM = {"frequency": "hz", "real": "ohm", "imag": "ohm"}
_ZVIEW = {"Z'(a)": "real", "Z''(b)": "imag"}

UNKNOWN = Maker("", marks="")
BIOLOGIC = Maker(
    "BioLogic",
    marks=r"^(ec|bt)labasciifile|^mode(oxred|error)|^freqhzrezohmimzohm|times.*(ewev|ecellv)",
    names={"mode": "mode", "dq": "dq"},
    started=r"(Acquisition|Technique) started on",
    month_first=True,
    sign_is_fixed=True,
)
NEWARE = Maker(
    "Neware",
    marks=r"datapoint.*(steptype|totaltime|cumulativetime)|record(index|id|number|serial).*time"
    r"|^index.*statustimevoltagecurrentma|^cycle(index|id).*(dchgcap|capdchg)|(数据|记录)序号",
    names={
        "Time": "steptime",
        "Relative Time": "steptime",
        "Record Time": "steptime",
        "Date": "stamp",
        "Cur": "current",
        "Vol": "voltage",
        "时间": "steptime",
        "相对时间": "steptime",
    },
    units={"steptime": "s", "voltage": "v"},
    nested=True,
    sheets=r"record|detail_",
)
MAKERS = (
    Maker(
        "Gamry",
        marks=r"^explain$|^zcurvetable",
        names={"Vf": "voltage", "Vdc": "voltage", "Im": "current", "Idc": "current"},
        units={"time": "s", **_AMPS_AND_VOLTS, **_SPECTRUM},
        table_starts=r"Z?CURVE\d*\W+TABLE",
        table_ends=r"(?!CURVE\d)[A-Z]{3}",
    ),
    Maker(
        "ZPlot", marks=r"^zplot|^zvieww?.*datafile|^freqhzamplbias", names=_ZVIEW, units=_SPECTRUM
    ),
    Maker(
        "Princeton",
        marks=r"^nameversastudio|^definitionsegment|^frequencyzrezimg|zreohmszimohms",
        units=_SPECTRUM,
        table_ends=r"</Segment",
    ),
    Maker("CH Instruments", marks=r"^instrumentmodelchi|^freqhzzohmzohm"),
    Maker(
        "Autolab",
        marks=r"^z60w?datafile|we1(current|potential)|^indexfrequencyhzz|^fhzzohmzohmtimesedc",
        names={"WE(1).Current": "current", "WE(1).Potential": "voltage", **_ZVIEW}
        | {"Idc": "current", "Edc": "voltage", "Corrected time": "steptime"},
        units=_SPECTRUM,
        asides=r' *\d+[ \t,;"]*$',  # FRA writes the number of points below the header.
    ),
    Maker(
        "Basytec",
        marks=r"resultfilefrombasytec|^time[a-z]*dataset",
        names={"Command": "state"},
        started=r"Start of Test",
    ),
    Maker(
        "Novonix",
        marks=r"^novonix|^dateandtime.*runtimeh.*potentialv",
        # A test that is started again adds its settings to the same file.
        asides=r" *[\[{]|Novonix|[a-z][^:\n]*(?<!\d):",
    ),
    Maker("PEC", marks=r"^requestyear|^testregimename|^test.*rackshelfposition"),
    Maker(
        "Digatron",
        marks=r"^measurementid|stepstatus(prog|step)time|schritt.*progr(zeit|ammdauer)"
        r"|programduration.*stepduration",
        names={
            "Prog Time": "time",
            "Progr. Zeit": "time",
            "Programmdauer": "time",
            "Program Duration": "time",
            "Tenv": "ambient",
            "Zustand": "state",
            "ActFreq": "frequency",
            "Zreal1": "real",
            "Zimg1": "imag",
            "ChamberT": "chamber",
            "ChamberSP": "setpoint",
        },
        units={**_AMPS_AND_VOLTS, **_SPECTRUM, "real": "mohm", "imag": "mohm"}
        | {"chamber": "degc", "setpoint": "degc"},
    ),
    Maker(
        "Maccor",
        marks=r"^todaysdate|^rec(cyc|step|test)|^cycsteptest|dpttime",
        names={"Test": "time", "DPT": "stamp", "DPT Time": "stamp", "State": "state"},
        units=_AMPS_AND_VOLTS,
    ),
    Maker(
        "Repower",
        marks=r"^cycleidstepidrecordid.*systemtime",
        names={"Relative Time": "steptime", "Step State": "state"},
        asides=r"[^\d\s\"]",
    ),
    NEWARE,
    Maker(
        "Arbin",
        marks=r"datapoint.*testtime|testtime.*stepindex|datetime.*testtime.*steptime"
        r"|vmaxoncycle|channelid.*freqzmodzphz",
        units={"time": "s", **_AMPS_AND_VOLTS, **_SPECTRUM, "modulus": "ohm", "phase": "deg"},
        summary=r"Vmax.On.Cycle",
        sheets=r"channel(?!.*chart)|rawdata",
    ),
    BIOLOGIC,
    Maker(
        "BenchLink",
        marks=r"^scantime\d{3}|^scansweeptime|^scan(control|\d{3}.*time)",
        names={"Scan Sweep Time": "time"},
        # BenchVue's "(Sec)" stands above stamps, which a workbook may hold as day numbers.
        trimmings=r"^\s*\d{3}\b|[<>]|\(Sec\)",
    ),
    Maker(
        "PicoLog",
        marks=r"(ave|last)[cf]$|last[cf].*ave[cf]|ave[cf].*(ave|min|max)([cf]|[mun]?[va]$)",
        names={"": "time"},
        units={"time": "s"},
        trimmings=r"\b(Ave|Last)\b\.?",
        second_best=r"\bLast\b",
    ),
)


def maker_of(lines: Sequence[str]) -> Maker:
    """By the first line that bears a maker's mark."""
    for line in lines:
        bare = re.sub(r"[\W_]", "", line[:2000].lower())
        for maker in MAKERS if not bare[:3].isdigit() else ():
            if re.search(maker.marks, bare):
                return maker
    return UNKNOWN
