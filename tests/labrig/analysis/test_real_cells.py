"""The figures of docs/accuracy.md that need only seconds, on public measurements."""

import pytest

from benchmarks import accuracy


def test_an_undrilled_cell_is_within_half_a_kelvin_on_another_run(tmp_path, shared):
    found = accuracy.oxford_undrilled(tmp_path)
    assert found["core_rmse_K"] <= 0.5
    assert found["core_in_band"] >= 0.85 and found["core_median_band_K"] <= 1.5


def test_one_cell_in_two_mountings(tmp_path, shared):
    side, end, remounted, *with_skin = accuracy.two_mountings(tmp_path).values()
    assert end["conductivity_W_mK"] == pytest.approx(side["conductivity_W_mK"], rel=0.1)
    for place in ("core", "surface", "top", "bottom"):
        assert max(side[f"{place}_rmse_K"], end[f"{place}_rmse_K"]) <= 0.4
    assert remounted["core_rmse_K"] <= 0.8 and remounted["core_in_band"] >= 0.85
    assert min(found["core_in_band"] for found in with_skin) >= 0.85


def test_spectra_at_states_of_charge_that_were_not_calibrated(tmp_path, shared):
    (found,) = accuracy.other_states_of_charge(tmp_path, accuracy.SOC_SETS[:1]).values()
    assert found["rmse_K"] <= 1.0 and found["in_band"] >= 0.85


def test_the_model_alone_predicts_another_rate_of_an_nmc_cell(tmp_path, shared):
    assert max(part["surface_rmse_K"] for part in accuracy.lg_m50(tmp_path).values()) <= 0.6
