"""Runs and model files that a release stored keep working, and keep their meaning."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfault as bf

STORED = Path(__file__).parent / "stored_runs"


def each(name):
    folders = sorted(path.parent for path in STORED.rglob(name))
    return pytest.mark.parametrize("stored", folders, ids=lambda p: str(p.relative_to(STORED)))


@each("predicted.csv")
def test_a_stored_run_predicts_what_it_did(stored):
    expected = pd.read_csv(stored / "predicted.csv")
    found = bf.load(stored).predict(expected.iloc[:, :-3])
    pd.testing.assert_frame_equal(
        found[expected.columns], expected, atol=2e-6, rtol=0, check_dtype=False
    )


@each("posterior.nc")
@pytest.mark.slow
def test_a_stored_run_opens_whole_and_is_reported_and_exported(cli, tmp_path, stored):
    run = bf.load(stored)
    draws = (1, 1) if run.summary["command"] == "fit" else (2, 10)
    assert run.idata["posterior"]["coefficients"].shape[:2] == draws
    run.save(tmp_path / "copy")
    copy = bf.load(tmp_path / "copy")
    assert (copy.settings, copy.files) == (run.settings, run.files)
    assert copy.summary == json.loads((stored / "summary.json").read_text())
    for table in {"surface.csv", "events.csv"} & {path.name for path in stored.iterdir()}:
        assert (tmp_path / "copy" / table).read_text() == (stored / table).read_text()
    for name in ("posterior.nc", "details.nc"):
        before, after = (xr.load_datatree(folder / name) for folder in (stored, tmp_path / "copy"))
        assert before.equals(after)
    folder = shutil.copytree(stored, tmp_path / "run")
    assert cli("report", folder)[0] == 0
    assert html.escape(run.summary["answer"][:20]) in (folder / "report.html").read_text()
    assert cli("export", stored, "--format", "vtk", "--out", tmp_path / "vtk")[0] == 0
    formats = ["stl", "tsurf", "grid"] + ["geojson"] * ("lon" in run.surface)
    formats += ["fsp"] * ("slip_m" in run.surface)
    for format in formats:
        run.export(format, tmp_path / format)
    assert all((tmp_path / format).stat().st_size > 200 for format in ("vtk", *formats))


@pytest.mark.slow
@each("fitted.csv")
def test_a_stored_model_file_gives_the_surface_that_it_gave(cli, tmp_path, stored):
    assert cli("fit", stored / "model.toml", "--out", tmp_path)[0] == 0
    found, expected = pd.read_csv(tmp_path / "surface.csv"), pd.read_csv(stored / "fitted.csv")
    spread_km = pd.read_csv(stored / "surface.csv").z_sd_km
    moved_sd = np.abs((found.z_km - expected.z_km) / spread_km)[expected.constrained == 1].mean()
    assert moved_sd < 0.1


@pytest.mark.slow
@each("sampled.csv")
def test_a_stored_model_file_gives_the_posterior_that_it_gave(stored):
    expected = pd.read_csv(stored / "sampled.csv")
    with pytest.warns(bf.FaultWarning):  # it is too short to converge
        found = bf.FaultModel(stored / "model.toml").sample(draws=250).surface
    moved_sd = np.abs((found.z_km.values.ravel() - expected.z_km) / expected.z_sd_km).mean()
    assert moved_sd < 0.15
    # Format 1 took the tensors' noise out of a field's automatic κ, which narrowed its band.
    spread = found.z_sd_km if stored.name != "field" else found.z_sd_kappa_km
    assert np.median(spread.values.ravel() / expected.z_sd_km) == pytest.approx(1, abs=0.12)
