"""The library's C structs. All are packed to 4 bytes, which moves two fields on 64-bit."""

from ctypes import POINTER, Structure, c_char, c_double, c_float, c_int32
from typing import Any


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Packed(Structure):
    _pack_ = 4
    _layout_ = "ms"


class DeviceInfos(_Packed):
    _fields_ = _fields(
        c_int32,
        "DeviceCode RAMSize CPU NumberOfChannels NumberOfSlots FirmwareVersion FirmwareDate_yyyy "
        "FirmwareDate_mm FirmwareDate_dd HTdisplayOn NbOfConnectedPC",
    )


class ChannelInfos(_Packed):
    _fields_ = _fields(
        c_int32,
        "Channel BoardVersion BoardSerialNumber FirmwareCode FirmwareVersion XilinxVersion AmpCode "
        "NbAmps Lcboard Zboard Reserved1 Reserved2 MemSize MemFilled State MaxIRange MinIRange "
        "MaxBandwidth NbOfTechniques",
    )


class CurrentValues(_Packed):
    _fields_ = (
        *_fields(c_int32, "State MemFilled"),
        *_fields(c_float, "TimeBase Ewe EweRangeMin EweRangeMax Ece EceRangeMin EceRangeMax"),
        ("Eoverflow", c_int32),
        ("I", c_float),
        *_fields(c_int32, "IRange Ioverflow"),
        *_fields(c_float, "ElapsedTime Freq Rcomp"),
        *_fields(c_int32, "Saturation OptErr OptPos"),
    )


class DataInfos(_Packed):
    _fields_ = (
        *_fields(c_int32, "IRQskipped NbRows NbCols TechniqueIndex TechniqueID ProcessIndex loop"),
        ("StartTime", c_double),
        ("MuxPad", c_int32),
    )


class EccParam(_Packed):
    _fields_ = (("ParamStr", c_char * 64), *_fields(c_int32, "ParamType ParamVal ParamIndex"))


class EccParams(_Packed):
    _fields_ = (("len", c_int32), ("pParams", POINTER(EccParam)))


def roomy(kind: Any) -> Any:
    """An output struct with spare bytes behind it: some library versions append fields."""
    return (kind * 2)()[0]


def is_blank(struct: Any) -> bool:
    """A real reply has ranges, sizes or versions in it even when the channel is idle."""
    return not any(bytes(struct))
