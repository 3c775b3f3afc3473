"""Real processes, really killed."""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import synthetic

import bayesfault as bf
from bayesfault import _directory as directory
from bayesfault._jobs.forks import Forks

pytestmark = pytest.mark.slow
STORED = Path(__file__).parent / "stored_runs"


def start(*arguments, **options):
    command = [sys.executable, "-m", "bayesfault", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, start_new_session=True, **pipes, **options)


def wait_for_a_block(out, process):
    deadline = time.monotonic() + 300
    while not list(out.glob(".checkpoint/*.npz")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def heed_interrupts():
    """A shell's background job ignores them, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("how", "coupling"), [("kill -9", "constrained"), ("Ctrl-C", "conditional")]
)
def test_an_interrupted_run_resumes_to_the_same_draws(cli, tmp_path, how, coupling):
    path, out = synthetic.write_csv(tmp_path / "normals.csv", synthetic.normals()), tmp_path / "run"
    flags = ["sample", path, "--out", out, "--draws", 1400, "--chains", 2, "--coupling", coupling]
    process = start(*flags, "--seed", 3, preexec_fn=heed_interrupts)
    wait_for_a_block(out, process)
    os.killpg(process.pid, signal.SIGSTOP)
    status, _, errors = cli("fit", path, "--out", out, "--force")
    assert status == 2 and "another run is writing here" in errors
    if how == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.kill()
    os.killpg(process.pid, signal.SIGCONT)
    _, errors = process.communicate(timeout=60)  # returns once the workers have gone too
    assert process.returncode != 0 and "Traceback" not in errors
    assert not (out / "summary.json").exists()

    assert "--resume" in cli(*flags)[2]
    assert "model changed" in cli(*flags, "--resume", "--kappa", 3)[2]
    original = path.read_text()
    path.write_text(original + "1,1,0,0,1\n")
    assert "data changed" in cli(*flags, "--resume")[2]
    path.write_text(original)

    kept = next(out.glob(".checkpoint/*.npz"))
    assert cli(*flags, "--resume")[0] == 0
    whole = bf.FaultModel(path, coupling=coupling).sample(seed=3, draws=1400, chains=2)
    assert bf.load(out).groups["posterior"].equals(whole.groups["posterior"])
    assert not kept.exists() and "already finished" in cli(*flags, "--resume")[1]


def test_a_full_disk_leaves_the_old_run_whole(cli, tmp_path):
    out = tmp_path / "run"
    cli("fit", synthetic.write_csv(tmp_path / "old.csv", synthetic.normals("bowl")), "--out", out)
    before, new = contents(out), synthetic.write_csv(tmp_path / "new.csv", synthetic.normals())

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    process = start("fit", new, "--out", out, "--force", preexec_fn=fill_disk)
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 1 and "Traceback" not in errors
    assert contents(out) == before


def test_a_crash_while_files_are_moved_into_place_is_finished_by_the_next_reader(
    tmp_path, monkeypatch
):
    old, new = (bf.FaultModel(synthetic.normals(name)).fit() for name in ("bowl", "twist"))
    old.save(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(directory, "finish_replacing", lambda folder: None)
        new.save(tmp_path, force=True)
    (tmp_path / ".bayesfault-ready/new/summary.json").replace(tmp_path / "summary.json")
    assert bf.load(tmp_path).surface.equals(new.surface)


@pytest.mark.parametrize("name", ["summary.json", "posterior.nc", "details.nc", "model.toml"])
def test_a_damaged_run_is_named(tmp_path, name):
    shutil.copytree(STORED / "format-1/events", tmp_path / "run")
    (tmp_path / "run" / name).write_text("[{")
    with pytest.raises(bf.InputError, match=name):
        bf.load(tmp_path / "run")


def test_workers_stop_at_once_even_halfway_through_sending_a_result():
    before = set(multiprocessing.active_children())
    with pytest.raises(KeyboardInterrupt), Forks(bytes, 2) as forks:
        for size in (1, 10**8):  # the second is more than a pipe holds
            forks.submit(size, size)
        assert next(forks.finished(60)) == (1, b"\0")
        time.sleep(0.5)
        raise KeyboardInterrupt
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize(
    ("job", "error", "words"), [(os._exit, OSError, "worker process died"), (len, TypeError, "len")]
)
def test_a_worker_that_dies_or_fails_ends_the_run(job, error, words):
    with pytest.raises(error, match=words), Forks(job, 2) as forks:
        forks.submit("only", 1)
        list(forks.finished(60))


def test_a_run_leaves_nothing_in_the_temporary_folder(tmp_path):
    """It builds a gradient, forks chains, and runs jobs on Dask."""
    (scratch := tmp_path / "scratch").mkdir()
    path = synthetic.write_csv(tmp_path / "normals.csv", synthetic.normals())
    for command in (
        ["sample", "--draws", 20, "--chains", 2, "--predictive"],
        ["calibrate", "--quick", "--replicates", 2, "--coupling", "conditional"],
    ):
        flags = path, "--seed", 1, "--cores", 2, "--out", tmp_path / command[0]
        process = start(*command, *flags, env=os.environ | {"TMPDIR": str(scratch)})
        _, errors = process.communicate(timeout=300)
        assert process.returncode in (0, 3), errors
        assert not list(scratch.iterdir())
