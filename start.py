"""Installs labrig into .venv beside this file, then runs it. Needs only Python 3.11 or later.

python3 start.py demo       or any other labrig command, with its arguments
python3 start.py test       the test suite, with any pytest arguments
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
ENVIRONMENT = HERE / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def install(extras: str) -> None:
    """Only when the dependencies, or the place of the checkout, have changed."""
    wanted = hashlib.sha256((HERE / "pyproject.toml").read_bytes() + bytes(HERE)).hexdigest()
    stamp = ENVIRONMENT / f"installed{extras}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT} ...", file=sys.stderr, flush=True)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [str(PROGRAMS / "python"), "-m", "pip", "install", "-q", "--disable-pip-version-check"]
    if subprocess.call([*pip, "-e", f".{extras}"], cwd=HERE, stdout=sys.stderr):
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
