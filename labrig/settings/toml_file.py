"""Reads a TOML file into a settings model, with errors that name file, line, key and cause."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from labrig.errors import InputError, suggestion
from labrig.files import check_input, encoding_of

Model = TypeVar("Model", bound=BaseModel)
Location = Sequence[str | int]

FORMAT_VERSION = 1
_MOST_BYTES = 1_000_000
_DEEPEST = 24
_NOT_WESTERN = r"^[^#\n]*([^\0-\x7f]{4}|[ÂÃ][^\0-\x7f])"
"""What another code page, or damaged UTF-8, looks like in Windows-1252, outside a comment."""
_HINTS = (
    (r"[“”‘’]", 'Use straight quotes: ".'),
    (
        r"^[^#\"']*([^\S \t]|\u200b)",
        "The line has a no-break or other special space. Type it again.",
    ),
    (r"^[^#\"']*[\u2010-\u2015\u2212]", "The line has a typeset dash. Type a plain minus sign: -."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write numbers with a decimal point."),
    (r'"[^"]*\\', "Write a path with / or in 'single quotes'."),
)


def read_text(path: Path) -> str:
    check_input(path, _MOST_BYTES)
    try:
        text = path.read_text(encoding := encoding_of(path)).strip("\ufeff\x1a")
    except UnicodeError as error:
        raise InputError(f"{path} is not readable text: {error}", "Save it as UTF-8.") from None
    if encoding == "cp1252" and (found := re.search(_NOT_WESTERN, text, re.MULTILINE)):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: its encoding is unknown", "Save it as UTF-8.")
    return text


def parse(text: str, source: str) -> dict[str, Any]:
    too_deep = InputError(f"{source} nests more than {_DEEPEST} tables or lists")
    if re.search(rf"""^[ \t\[]*+([\w"' -]++\.){{{_DEEPEST}}}""", text, re.MULTILINE):
        raise too_deep
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise InputError(f"{source} is not valid TOML: {error}", hint) from None
    level: list[Any] = [data]
    for _ in range(_DEEPEST):
        tables = [value.values() if isinstance(value, dict) else value for value in level]
        level = [value for table in tables for value in table if isinstance(value, dict | list)]
    if level:
        raise too_deep
    version = data.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{source} has format version {version}", "Upgrade labrig to read it.")
    return data


def validate(model: type[Model], data: Any, text: str, source: str, table: str = "") -> Model:
    """`table` is where in the file `data` stands, if not at its top."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the useful half.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = [_describe(model, dict(problem), text, source, table) for problem in problems[:5]]
        raise InputError("\n".join(dict.fromkeys(lines))) from None


def _describe(model: Any, problem: dict[str, Any], text: str, source: str, table: str) -> str:
    location, kind, context = problem["loc"], problem["type"], problem.get("ctx", {})
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if kind == "extra_forbidden":
        cause = f"unknown key; {suggestion(str(location[-1]), _keys_at(model, location[:-1]))}"
    elif kind == "missing":
        cause = "this key is missing"
    elif kind == "union_tag_not_found":
        cause = "the key `type` is missing"
    elif kind == "union_tag_invalid":
        types = re.findall(r"\w+", context["expected_tags"])
        cause = f"unknown type {context['tag']!r}; {suggestion(context['tag'], types)}"
    elif kind in ("model_type", "model_attributes_type", "dict_type"):
        cause = "it should be a table"
    elif isinstance(problem["input"], str | int | float) and "urls" not in location:
        cause += f", not {problem['input']!r:.60}"
    location = [table, *location] if table else location
    name = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in location)
    line = _line_of(location, text)
    return ": ".join(filter(None, [source + (f", line {line}" if line else ""), name[1:], cause]))


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    models = [model]
    for part in location:
        if len(models) > 1 and isinstance(part, str):
            models = [m for m in models if part in get_args(m.model_fields["type"].annotation)]
        elif part in models[0].model_fields:  # Any other names an entry of a list or a table.
            models = list(_models_in(models[0].model_fields[str(part)].annotation))
    return list(models[0].model_fields)


def _line_of(location: Location, text: str) -> int | None:
    """Follows headers and keys down the text as far as they can be found."""
    position, array = None, ""
    for index, part in enumerate(location):
        if isinstance(part, int):
            continue
        after = location[index + 1] if index + 1 < len(location) else None
        skip, name = 0, re.escape(part)
        pattern = rf"""^[ \t]*(\[{name}\]|["']?{name}["']?[ \t]*=)"""
        if part == "step" and isinstance(after, int):
            array += r"\.step" if array else "step"
            skip, pattern = after, rf"^[ \t]*\[\[{array}\]\]"
        found = list(re.compile(pattern, re.MULTILINE).finditer(text, position or 0))
        if len(found) > skip:
            position = found[skip].start()
    return None if position is None else text.count("\n", 0, position) + 1
