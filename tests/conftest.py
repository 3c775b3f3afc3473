import gc
import os
import pickle
import random
from contextlib import contextmanager
from pathlib import Path

import pytest
import synthetic
from filelock import FileLock
from hypothesis import settings

import bayesfault as bf
from bayesfault._cli.main import main
from bayesfault._jobs.process import tune_process

tune_process()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
#: These files take minutes, so they go first, and the workers end together.
LONGEST = ("pymc_workflow", "studies", "docs", "posterior", "stored_runs", "segments")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONGEST)
    gc.freeze()  # or every full collection would walk all that has been imported


@pytest.fixture(autouse=True, scope="module")
def collected_garbage():
    """`tune_process` puts off collecting it, and a worker runs many files."""
    yield
    gc.collect()


@pytest.fixture(autouse=True)
def repeatable_default_seeds(monkeypatch):
    """A run without a seed draws one; under test it draws the same ones every time."""
    monkeypatch.setattr("secrets.randbelow", random.Random(0).randrange)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data, which is not part of the project."""
    folder = os.environ.get("BAYESFAULT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: set BAYESFAULT_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def sampling_once(tmp_path_factory):
    """Within this, a model, data and seed that any worker has sampled are not sampled again."""
    folder, sample = tmp_path_factory.getbasetemp(), bf.FaultModel.posterior
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def posterior(model, *arguments, **options):
        path = folder / "-".join(own[:16] for own in model.identity().values())
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                path.write_bytes(pickle.dumps(sample(model, *arguments, **options)))
            return pickle.loads(path.read_bytes())

    @contextmanager
    def context():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bf.FaultModel, "posterior", posterior)
            yield

    return context


@pytest.fixture(scope="session")
def twist_model(tmp_path_factory):
    return bf.FaultModel(bf.simulate("twist", tmp_path_factory.mktemp("twist")))


@pytest.fixture(scope="session")
def sampled_twist(twist_model, sampling_once):
    with sampling_once():
        return twist_model.sample(seed=1)


@pytest.fixture(scope="session")
def listric_folder(tmp_path_factory):
    return bf.simulate("listric", tmp_path_factory.mktemp("listric")).parent


@pytest.fixture(scope="session")
def sampled_listric(listric_folder, sampling_once):
    with sampling_once():
        return bf.FaultModel(listric_folder / "model.toml").sample(seed=1)


@pytest.fixture(scope="session")
def events_model():
    return bf.FaultModel(synthetic.events(bias_deg=8, outliers=20))


@pytest.fixture(scope="session")
def sampled_events(events_model, sampling_once):
    with sampling_once():
        return events_model.sample(seed=1)


@pytest.fixture(scope="session")
def waveform_model(tmp_path_factory):
    """The simulated Balochistan event, on coarse cells and at a coarse sampling."""
    path = bf.simulate("balochistan", tmp_path_factory.mktemp("balochistan"))
    path.write_text(path.read_text() + "sampling_s = 2.5\n")
    return bf.FaultModel(path, grid={"x_km": (-35, 155), "y_km": (-5, 10), "spacing_km": (10, 7.5)})


@pytest.fixture(scope="session")
def fitted_waveforms(waveform_model):
    return waveform_model.fit()


@pytest.fixture(scope="session")
def geodesy_model(tmp_path_factory):
    return bf.FaultModel(bf.simulate("geodetic-listric", tmp_path_factory.mktemp("geodesy")))


@pytest.fixture(scope="session")
def fitted_geodesy(geodesy_model):
    return geodesy_model.fit()


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return run
