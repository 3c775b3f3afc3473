import json
import socket
import subprocess
import sys
import time
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import synthetic
import tomli_w
from distributed import Client

import bayesfault as bf
from bayesfault._backend import compat
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.frame import Frame
from bayesfault._inference.sampling import chains
from bayesfault._jobs.workers import Workers
from bayesfault._studies.replicates import Replicate

pytestmark = pytest.mark.slow
TWO_CHAINS = {"chains": 2, "tune": 100}


def test_compare_finds_a_known_kappa(tmp_path):
    model = bf.FaultModel(bf.simulate("twist", tmp_path / "data"), sampler=TWO_CHAINS)
    out = tmp_path / "out"
    result = bf.compare(model, [4, 16, 64], out)  # the truth is 1 / (0.05² · 25)
    assert "κ = 16 km⁻²" in result["verdict"] and "The fault is curved" in result["verdict"]
    table = pd.read_csv(out / "compare.csv")
    assert table.z_sd_mean_km.is_monotonic_decreasing and table.score.idxmax() == 1
    assert result["kappa_posterior"]["q05"] < 16 < result["kappa_posterior"]["q95"]
    assert bf.load(out / "kappa-16").converged and (out / "compare.png").stat().st_size


def test_compare_ranks_nothing_where_the_data_are_silent_and_keeps_finished_runs(cli, tmp_path):
    path, out = synthetic.write_csv(tmp_path / "normals.csv", synthetic.normals()), tmp_path / "out"
    flags = ["--coupling", "conditional", "--cores", 1, "--out", out]
    status, said, _ = cli("compare", path, "--kappa", 1, 100, *flags)
    assert status == 0 and "nothing is ranked" in said
    written = (out / "kappa-1/posterior.nc").stat().st_mtime_ns
    assert cli("compare", "--kappa", 1, 100, 10000, path, *flags)[0] == 0
    assert (out / "kappa-1/posterior.nc").stat().st_mtime_ns == written
    table = pd.read_csv(out / "compare.csv")
    assert (table.score == 0).all() and "Report κ = " in said
    assert (table.z_sd_mean_km * table.kappa**0.5).values == pytest.approx(
        table.z_sd_mean_km[0], rel=0.02
    )
    status, _, errors = cli("compare", path, "--kappa", 1, "--smoothing", "none", *flags)
    assert status == 2 and "--force" in errors


def test_compare_on_two_workers_gives_what_one_gives(tmp_path):
    model = bf.FaultModel(synthetic.normals(), sampler=synthetic.SHORT_CHAINS)
    alone, shared = (bf.compare(model, [16], tmp_path / f"{n}", workers=n) for n in (1, 2))
    assert shared["rows"] == alone["rows"] and shared["learned"] == alone["learned"]


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_chains_walked_once_for_every_kappa_are_those_of_separate_runs(tmp_path, monkeypatch):
    path = synthetic.STORED / "field/inputs/tensors.csv"
    keys = {"coupling": "conditional", "sampler": synthetic.SHORT_CHAINS}
    alone = bf.FaultModel(path, kappa=30, **keys).sample()
    walked, walk = [], chains._walk
    monkeypatch.setattr(chains, "_walk", lambda *args: walked.append(1) or walk(*args))
    for workers in (1, 2):
        bf.compare(bf.FaultModel(path, **keys), [1, 30], tmp_path / f"{workers}", workers=workers)
        reused = bf.load(tmp_path / f"{workers}" / "kappa-30").groups
        for group in ("posterior", "sample_stats"):
            assert reused[group].equals(alone.groups[group])
    assert len(walked) == 2  # the other two were walked in forked processes


def test_a_run_is_saved_and_opened_while_the_user_has_a_dask_client(tmp_path):
    run = bf.FaultModel(synthetic.normals()).fit()
    free_port = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, protocol="inproc://", scheduler_kwargs=free_port):
        run.save(tmp_path)
        assert bf.load(tmp_path).surface.z_km.equals(run.surface.z_km)


def test_two_local_studies_at_once_do_not_contend_for_a_port(recwarn):
    first, second = (Workers(count=2).run({1: int, 2: int}) for _ in range(2))
    assert [result for pair in zip(first, second, strict=True) for _, result in pair] == [0] * 4
    assert not [warning for warning in recwarn if "already in use" in str(warning.message)]
    assert dask.config.get("scheduler", None) is None  # nor do they leave a dead default behind


def test_calibration_passes_the_right_model_and_catches_a_wrong_one(cli, tmp_path):
    model = bf.FaultModel(synthetic.normals(), coupling="conditional", sampler={"seed": 0})
    right = bf.calibrate(model, tmp_path / "a", replicates=100, quick=True)
    assert right["holds"] and (tmp_path / "a/ranks.png").stat().st_size
    few = bf.calibrate(model, tmp_path / "b", replicates=2, quick=True)
    assert few["answer"] == "too few" and few["holds"] is False
    path = synthetic.write_csv(tmp_path / "normals.csv", synthetic.normals())
    flags = ["--coupling", "conditional", "--kappa", 160, "--replicates", 40, "--cores", 1]
    status, said, _ = cli("calibrate", path, *flags, "--quick", "--out", tmp_path / "c")
    assert status == 3 and "too narrow" in said
    assert pd.read_csv(tmp_path / "c/calibration.csv").rank_uniformity_p.min() < 0.01


def test_calibration_runs_nuts_on_events_under_every_departure(tmp_path):
    """The same replicates must tell the model from one whose κ is thirty times too large."""
    keys = {"replicates": 4, "truths": ["all"]}
    table, sampler = synthetic.events(bias_deg=8, outliers=20), {"seed": 0}
    # Their priors would set the band of z, whatever κ is.
    unshifted = {"depth_offset_sd_km": 0, "epicentre_offset_sd_km": 0}
    right, wrong = (
        pd.DataFrame(bf.calibrate(model, tmp_path / name, **keys)["rows"]).set_index("quantity")
        for name, model in (
            ("right", bf.FaultModel(table, sampler=sampler, catalogue=unshifted)),
            (
                "wrong",
                bf.FaultModel(
                    table, sampler=sampler, kappa=110, catalogue=unshifted | {"redundancy": 1}
                ),
            ),
        )
    )
    assert list(right.index) == ["z_km", "strike_deg", "dip_deg"]
    assert right.coverage_90.min() > 0.7 > wrong.coverage_90.max()
    assert right.width_90["z_km"] < 4  # the fault is 50 km wide


def test_a_cluster_that_loses_a_worker_gives_what_one_process_gives(cli, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"

    def launch(*arguments):
        return subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=tmp_path)

    path = synthetic.write_csv(tmp_path / "normals.csv", synthetic.normals())
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [
        "dask",
        "worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        1,
        "--no-nanny",
        *quiet,
    ]
    flags = ["calibrate", path, "--coupling", "conditional", "--replicates", 24, "--seed", 1]
    flags.append("--quick")
    processes = [
        launch("dask", "scheduler", "--host", address, *quiet),
        launch(*worker),
        launch(*worker),
    ]
    try:
        study = launch("bayesfault", *flags, "--scheduler", address, "--out", "cluster")
        processes.append(study)
        deadline = time.monotonic() + 300
        while len(done := list(tmp_path.glob("cluster/replicates/*.json"))) < 6:
            assert study.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        processes[1].kill()
        assert len(done) < 24 and study.wait(300) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert cli(*flags, "--cores", 1, "--out", tmp_path / "alone")[0] == 0
    alone, cluster = (tmp_path / name / "calibration.csv" for name in ("alone", "cluster"))
    assert alone.read_text() == cluster.read_text()


def test_a_batch_samples_each_input_once(cli, tmp_path):
    paths = [tmp_path / f"{name}.toml" for name in ("twist", "bowl")]
    for path in paths:
        table = synthetic.write_csv(path.with_suffix(".csv"), synthetic.normals(path.stem))
        data, surface = [{"path": table.name}], {"coupling": "conditional"}
        path.write_text(tomli_w.dumps({"data": data, "surface": surface, "sampler": {"chains": 2}}))
    paths[0] = paths[0].with_suffix(".csv")  # a bare file, with every default
    assert cli("batch", *paths, "--cores", 2, "--out", tmp_path / "out")[0] == 0
    written = (tmp_path / "out/bowl/posterior.nc").stat().st_mtime_ns
    assert cli("batch", *paths, "--cores", 1, "--out", tmp_path / "out")[0] == 0
    assert (tmp_path / "out/bowl/posterior.nc").stat().st_mtime_ns == written
    assert float(bf.load(tmp_path / "out/bowl").surface.z_km.max()) > 20


@pytest.mark.parametrize(
    ("command", "short"),
    [("fit", False), ("sample", True), pytest.param("sample", False, marks=pytest.mark.long)],
)
def test_a_seam_joins_segments_that_otherwise_tear(cli, tmp_path, command, short):
    """Two vertical segments bent by 30° at (0°, 0°); the second is listed 3 km off its place."""
    rng, tables = np.random.default_rng(0), []
    for strike, x_km, offset_km in (
        (90.0, np.arange(-42.0, 0, 4), 0),
        (60.0, np.arange(2.0, 43, 4), 3),
    ):
        frame, xy_km = Frame(strike, 90.0, 0.0, 0.0, 10.0), grid_points(x_km, np.arange(-8.0, 9, 4))
        tensor = synthetic.shear(
            frame, [0, 0, 1] + 0.03 * rng.normal(size=(len(xy_km), 3)), along=0
        )
        local_km = np.column_stack([xy_km, np.full(len(xy_km), offset_km)])
        tables.append(pd.DataFrame(synthetic.tensor_table(frame, local_km, tensor)))
    pd.concat(tables).to_csv(tmp_path / "field.csv", index=False)
    pin = {"lon": 0, "lat": 0, "depth_km": 10, "sd_km": 0.1}  # or the two would meet half way
    model = {
        "data": [{"path": "field.csv"}],
        "sampler": {"seed": 1} | ({"chains": 2, "draws": 150, "tune": 150} if short else {}),
        "segments": [
            {"name": "west", "select": {"lon": [-1, 0]}, "pins": [pin]},
            {"name": "east", "select": {"lon": [0, 1]}},
        ],
    }
    seam = {"between": ["west", "east"], "points": [[0, 0, depth] for depth in (4, 10, 16)]}
    gaps = {}
    for name, tables in (("torn", model), ("joined", model | {"seams": [seam]})):
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(tables))
        status = cli(command, tmp_path / f"{name}.toml", "--out", tmp_path / name)[0]
        assert status == (3 if short else 0)  # so few draws never reach the ESS
        assert json.loads((tmp_path / name / "summary.json").read_text())["segments"] == [
            "west",
            "east",
        ]
        east = Frame(60.0, 90.0, 0.0, 0.0, 10.0).local_to_geographic(np.array([[4.0, 0, 0]]))
        point = dict(zip(["lon", "lat", "depth_km"], east.T, strict=True))
        gaps[name] = abs(bf.load(tmp_path / name / "east").predict(point).distance_km[0])
    assert gaps["torn"] == pytest.approx(3, abs=0.5) and gaps["joined"] < 0.5
    if command == "sample":  # every output describes the joined fault
        run = bf.load(tmp_path / "joined/east")
        parts = np.hypot(run.surface.z_sd_tensors_km, run.surface.z_sd_kappa_km).values
        assert parts == pytest.approx(run.surface.z_sd_km.values, rel=0.1)
        run = bf.load(tmp_path / "joined")
        rhat = compat.arviz().rhat(run.groups["posterior"][["z"]])["z"].max()
        assert run.summary["diagnostics"]["variables"]["z"]["rhat_max"] == pytest.approx(
            float(rhat)
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "truth"), [("field", "inverted"), ("waveforms", "model"), ("geodesy", "model")]
)
def test_calibration_runs_the_whole_inference_on_each_kind_of_data(kind, truth, tmp_path):
    model = synthetic.stored_data_model(kind, sampler={"seed": 0})
    result = bf.calibrate(model, tmp_path, replicates=3, truths=[truth])
    assert result["answer"] == "too few" and result["rows"][0]["coverage_90"] > 0.5


@pytest.mark.long
def test_compare_scores_gnss_and_insar_with_defaults(tmp_path):
    model = synthetic.stored_data_model("geodesy", sampler={"seed": 1, "chains": 2, "draws": 200})
    rows = bf.compare(model, [0.1, 30], tmp_path)["rows"]
    assert rows[0]["score"] < rows[1]["score"]  # the simulated slip lies in the surface


def test_a_simulated_fault_strays_from_where_its_slip_acts_as_far_as_the_model_expects():
    model = synthetic.stored_data_model("geodesy")
    fit, design = model.first_fit.slip, model.parts.segment.design
    replicate = Replicate(model.parts, model.first_fit, "model", np.random.default_rng(0))
    offsets_km = design.elevation(np.array([replicate.truth({}).offset_km for _ in range(30)]))
    expected = np.array([fit.marginal.offset.at(own.values) for own in fit.surface.draws])
    assert offsets_km.std() == pytest.approx(design.elevation(expected).std(), rel=0.3)
    truths = [replicate.truth({})]
    truths.append(replace(truths[0].less(-1.0), offset_km=truths[0].offset_km + 1.0))
    first, moved = (
        replace(replicate, rng=np.random.default_rng(1)).simulate(own).data.linear[0].observed
        for own in truths
    )
    assert first == pytest.approx(moved)
