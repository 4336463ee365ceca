"""Takes other processes' changes to the queue, on a thread of its own."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from labrig.errors import InputError
from labrig.recording import campaigns
from labrig.running.agenda import Agenda, Check
from labrig.running.stored import unpack

_LOOK_EVERY = 0.2
"""Real seconds."""


@contextlib.contextmanager
def taking_changes(agenda: Agenda, check: Check, note: Callable[[str], None]) -> Iterator[None]:
    """`note` gets a line about each change that was made."""
    closing = threading.Event()

    def work() -> None:
        while agenda.in_folder and not closing.wait(_LOOK_EVERY):
            for change, answer in campaigns.queue_changes(agenda.place):
                reply = _apply(change, agenda, check)
                if "done" in reply:
                    note(reply["done"])
                with contextlib.suppress(OSError):
                    campaigns.write_json(answer, reply)

    thread = threading.Thread(target=work, name="desk", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closing.set()
        thread.join(30)


def _apply(change: Any, agenda: Agenda, check: Check) -> dict[str, Any]:
    warnings: list[str] = []
    try:
        if "remove" in change:
            number = int(change["remove"])
            name = agenda.remove(number, check, warnings.append)
            done = f"{name} was removed from the queue, where it was run {number}"
        else:
            experiments = {name: unpack(stored) for name, stored in change["add"].items()}
            number = agenda.add(experiments, check, warnings.append)
            done = f"{next(iter(experiments.values())).name} was queued as run {number}"
    except InputError as error:
        remedy = "The queue is as it was." if "no current" in error.remedy else error.remedy
        return {"refusal": [str(error), remedy]}
    except Exception as error:  # No request is worth losing a campaign for.
        return {"refusal": [f"the queue was not changed: {error!r}", ""]}
    return {"done": done, "number": number, "warnings": list(dict.fromkeys(warnings))}
