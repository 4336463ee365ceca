"""Installs labrig into .venv beside this file, then runs it. Needs only Python 3.11 or later.

python3 start.py demo       or any other labrig command, with its arguments
python3 start.py test       the test suite, with any pytest arguments
"""

import contextlib
import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
ENVIRONMENT = HERE / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PROGRESS_EVERY_S = 3


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_with_progress(command: list[str]) -> bool:
    """Shows the time and the command's latest line while it works, and all of them if it fails."""
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        process = subprocess.Popen(command, cwd=HERE, stdout=log, stderr=log)
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PROGRESS_EVERY_S)
            output = Path(log.name).read_text("ascii", "ignore").strip()
            if process.returncode is not None:
                break
            latest = output.rpartition("\n")[2].strip()
            say(f"{time.monotonic() - began:5.0f} s  {latest[:70]}")
    if process.returncode:
        say(output)
    return process.returncode == 0


def install(extras: str) -> None:
    """Only when the dependencies, or the place of the checkout, have changed."""
    wanted = hashlib.sha256((HERE / "pyproject.toml").read_bytes() + bytes(HERE)).hexdigest()
    stamp = ENVIRONMENT / f"installed{extras}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    say(f"Installing into {ENVIRONMENT}. The first time takes a minute or two.")
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [str(PROGRAMS / "python"), "-m", "pip", "install", "--disable-pip-version-check"]
    if not run_with_progress([*pip, "-e", f".{extras}"]):
        sys.exit("The installation failed; pip says why above.")
    for done in (stamp, ENVIRONMENT / "installed"):
        done.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("labrig needs Python 3.11 or later.")
    if not arguments:
        print(__doc__, file=sys.stderr)
        return 2
    if arguments[0] == "test":
        install("[test]")
        os.chdir(HERE)
        command = [str(PROGRAMS / "python"), "-m", "pytest", "-n", "3", *arguments[1:]]
    else:
        install("")
        command = [str(PROGRAMS / "labrig"), *arguments]
    if os.name != "nt":
        os.execv(command[0], command)
    # Ctrl-C reaches the child too, which must be left to end in its own time.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
