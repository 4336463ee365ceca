"""The error for a user's mistake."""

import difflib
from collections.abc import Callable, Iterable

Warn = Callable[[str], None]
"""Takes a message about something that was assumed, skipped or doubtful."""


class InputError(Exception):
    """A file or argument cannot be used. The message names the cause, and `remedy` what to do."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.remedy = remedy


def suggestion(word: str, known: Iterable[str]) -> str:
    names = {name.lower(): name for name in known}
    word = word.lower()
    near = [n for n in names if n == word or n.startswith(word + "_")]
    near = near or difflib.get_close_matches(word, names, 1, 0.5)
    return f"did you mean {names[near[0]]}?" if near else f"there are: {', '.join(names.values())}"
