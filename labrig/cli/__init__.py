"""The command line. Each command's module is imported only when it is run."""

import atexit
import errno
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence

from labrig.cli.output import complain
from labrig.cli.parser import make_parser
from labrig.errors import InputError

BAD_INPUT, INSTRUMENT_FAILURE, TRIPPED, INTERRUPTED = 2, 3, 4, 130


def _drop_what_cannot_be_printed() -> None:
    """On a closed terminal or pipe, Python's own last flush would fail and change the exit code."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError as error:
            if error.errno in (errno.EIO, errno.EPIPE):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are tiny, so more threads would only spin beside the acquisition.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        # A Windows console or pipe may lack Ω and the like.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    arguments = make_parser().parse_args(argv)
    if argv is None:
        atexit.register(_drop_what_cannot_be_printed)
    if argv is None and arguments.command == "status":
        # This process is over in a moment, and collecting garbage would take a sixth of it.
        gc.disable()
        atexit.register(gc.freeze)
    module, function = arguments.handler.split(".")
    try:
        code: int | None = getattr(importlib.import_module(f"labrig.cli.{module}"), function)(
            arguments
        )
    except (KeyboardInterrupt, BrokenPipeError):
        return INTERRUPTED
    except (InputError, OSError) as error:
        complain(error)
        return BAD_INPUT
    except Exception as error:
        from labrig.own_packages import hidden

        for name, found in hidden().items():
            remedy = "Take its folder off PYTHONPATH for the labrig command."
            complain(InputError(f"{found} hides labrig's own package {name}", remedy))
            return BAD_INPUT
        from drivers import InstrumentError

        if not isinstance(error, InstrumentError):
            raise
        complain(error)
        return INSTRUMENT_FAILURE
    return code or 0
