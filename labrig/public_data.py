"""Public data sets, found by checksum: in LABRIG_DATA, in the cache, or else downloaded once."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import platformdirs

from labrig.errors import InputError
from labrig.recording.schema import Header, InMemory, as_rows


class PublicFile(NamedTuple):
    name: str
    size: int
    sha256: str
    folder: str

    @property
    def url(self) -> str:
        return f"{self.folder}/{self.name}"


_OXFORD = (
    "https://raw.githubusercontent.com/robert-richardson/EKF-Battery-Impedance-Temperature/"
    "194919b94b45f66309475bc88aa8e8826eb603bb/"
) + quote("Temperature Estimation using Impedance with Matlab - Github/Data/MainScriptData")
OXFORD = (
    PublicFile(
        "Voltage_current_data.mat",
        132352,
        "5f83c6b4fb7e498e2abb9c508d3839ece049ff84a2895eea44742b2d9c1e44af",
        _OXFORD,
    ),
    PublicFile(
        "Impedance_data.mat",
        50485,
        "af666e6dd935a588f1bce979a9b900398ca29f28d3834f27ac34c90e416d1b51",
        _OXFORD,
    ),
    PublicFile(
        "Temperature_data.mat",
        224361,
        "2e2d650d0426ecb780cd3941884885dc4d55a389cd3e77adfae8f3e96b90d7df",
        _OXFORD,
    ),
)
ARTEMIS = PublicFile(
    "car.csv",
    102616,
    "595797fb8cef651d4f4eaf0df0c08b4e419db77d9421b179ee5ef5edc619ca2f",
    "https://raw.githubusercontent.com/romainsacchi/carculator_utils/"
    "a2d6e6c02bb90b76e2ef38a07e228c27e7afcaba/carculator_utils/data/driving_cycles",
)


def fetch(files: Sequence[PublicFile]) -> list[Path]:
    cache = platformdirs.user_cache_path("labrig")
    folders = [cache, *map(Path, filter(None, [os.environ.get("LABRIG_DATA")]))]
    paths, missing, failure = [], [], ""
    for file in files:
        path = _search(file, folders)
        if not path and not failure:
            try:
                path = _download(file, cache)
            except (OSError, ValueError) as error:
                failure = (
                    "its checksum is wrong" if "SHA256" in str(error) else type(error).__name__
                )
        if path:
            paths.append(path)
        else:
            missing.append(file)
    if missing:
        raise InputError(
            f"cannot download {missing[0].name} ({failure})",
            f"Copy these into {cache}, or into a folder that LABRIG_DATA names:\n"
            + "\n".join(f"  {file.name} from {file.url}" for file in missing),
        )
    return paths


def _search(file: PublicFile, folders: Sequence[Path]) -> Path | None:
    for path in (path for folder in folders for path in folder.rglob("*")):
        sized = path.is_file() and path.stat().st_size == file.size
        if sized and hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256:
            return path
    return None


def _download(file: PublicFile, cache: Path) -> Path:
    import pooch

    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(timeout=15)
    return Path(pooch.retrieve(file.url, file.sha256, file.name, cache, downloader=downloader))


def oxford_run(number: int) -> InMemory:
    """Run 1 or 2 of Richardson and Howey (2015), University of Oxford, BSD-3-Clause."""
    import numpy as np
    from scipy.io import loadmat

    electrical, z, temperature = (
        loadmat(path)[f"{array}_data_{number}"]
        for path, array in zip(fetch(OXFORD), ("VC", "EIS", "T"), strict=True)
    )
    points = [(row[0], 215.0, row[3], -row[4], np.nan, np.nan) for row in z]
    streams = {"electrical": electrical, "impedance": as_rows("impedance", points)}
    streams["temperature"] = temperature[:, [0, 2, 1, 3]]
    return InMemory(Header("", ""), streams, f"Oxford run {number}")
