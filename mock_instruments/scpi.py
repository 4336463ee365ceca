"""SCPI's syntax: long and short keywords, channel lists, numbers and errors."""

import re

_KEYWORDS = (
    "ABORt ALARm CHANnel CHECk CLOSe CONFigure COUNt CTYPe CYCLes DELay DIAGnostic DISPlay ERRor "
    "EXTernal FETCh FIXed FORMat FUNCtion IMMediate INFinity INITiate INTernal POINts READing "
    "RELay REMove RJUNction ROUTe SENSe SOURce SYSTem TCouple TEMPerature TIMer TRANsducer TRIGger"
)
_SHORT = {word.upper(): re.sub("[a-z]", "", word) for word in _KEYWORDS.split()}


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code:+d},"{text}"')


def parse(command: str) -> tuple[str, list[str], list[int]]:
    """The header in its short form, the plain arguments likewise, and the channels."""
    header, _, rest = command.strip().upper().lstrip(":").partition(" ")
    words = [_SHORT.get(word, word) for word in header.rstrip("?").split(":")]
    plain, listed, channels = rest.partition("(@")
    arguments = [_SHORT.get(word.strip(), word.strip()) for word in plain.split(",")]
    return (
        ":".join(words).removeprefix("SENS:") + "?" * header.endswith("?"),
        [argument for argument in arguments if argument],
        _channels(channels.replace(" ", "")) if listed else [],
    )


def _channels(text: str) -> list[int]:
    if not re.fullmatch(r"(\d{3}([:,]\d{3})*)?\)", text):
        raise ScpiError(-102, "Syntax error")
    spans = [part.split(":") for part in text[:-1].split(",") if part]
    return [channel for span in spans for channel in range(int(span[0]), int(span[-1]) + 1)]


def number(arguments: list[str], low: float, high: float) -> float:
    try:
        (value,) = map(float, arguments)
    except ValueError:
        raise ScpiError(-104, "Data type error") from None
    if not low <= value <= high:
        raise ScpiError(-222, "Data out of range")
    return value


def choice(arguments: list[str], allowed: str) -> str:
    word = {"1": "ON", "0": "OFF"}.get(",".join(arguments), ",".join(arguments))
    if word not in allowed.split():
        raise ScpiError(-224, "Illegal parameter value")
    return word


def real(value: float) -> str:
    return f"{value:+.8E}"


def block(text: str) -> str:
    """A definite-length block: #, the number of digits in the length, the length, the text."""
    return f"#{len(str(len(text)))}{len(text)}{text}"
