"""What the rig cannot do is refused under its true cause."""

import pytest

from benchmarks.harness import A123, FAST, write_protocol


@pytest.mark.parametrize("amplifier", ["unknown", "none"])
def test_too_much_current_names_booster_a_only_for_an_unknown_amplifier(cli, tmp_path, amplifier):
    protocol = write_protocol(tmp_path / "p.toml", "discharge, current_A = 5, duration_s = 5")
    said = cli("run", protocol, A123, *FAST, "--out=r", f"--set=amplifier={amplifier}", code=2).err
    assert ("booster_A" in said) == ("Change the protocol" not in said) == (amplifier == "unknown")
