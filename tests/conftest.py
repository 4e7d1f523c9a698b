import logging
import queue
import shutil
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

from napari_laueot import Run, simulate_experiment
from napari_laueot.formats.presets import small_falcon
from napari_laueot.workbench.session import Session

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """orix compiles as it is imported. Two workers that do so at once corrupt its cache."""
    import_module("orix.quaternion.symmetry")


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(error):
    """If all workers crash while they collect, xdist runs no test and reports success."""
    if error:
        pytest.exit(f"a worker crashed: {error}", returncode=1)


class Reports(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.seen = []

    def emit(self, record):
        self.seen.append(self.format(record))


@pytest.fixture(autouse=True)
def unexpected():
    """The exceptions that were caught and only reported. Any that is left here fails the test."""
    reports = Reports()
    loggers = [logging.getLogger(name) for name in ("napari_laueot", "napari", "vispy")]
    for logger in loggers:
        logger.addHandler(reports)
    yield reports.seen
    for logger in loggers:
        logger.removeHandler(reports)
    assert not reports.seen, "\n".join(reports.seen)


@pytest.fixture
def session():
    """The workbench without any toolkit: a queue stands for the front end's thread."""
    calls = queue.Queue()
    made = Session(calls.put)

    def settle():
        while made.jobs.busy or not calls.empty():
            made.guarded(calls.get(timeout=120))

    made.settle = settle
    yield made
    made.jobs.shut_down()


def _template(factory, images):
    folder = factory.mktemp("template") / "data"
    described = small_falcon() | {"omega_deg": {"start": 0, "step": 50, "count": 6}}
    experiment = simulate_experiment(folder, described, grains=5, images=images, seed=3)
    Run.create(experiment, folder / "run.zarr").index()
    return folder


@pytest.fixture(scope="session")
def spot_template(tmp_path_factory):
    return _template(tmp_path_factory, images=False)


@pytest.fixture(scope="session")
def image_template(tmp_path_factory):
    return _template(tmp_path_factory, images=True)


@pytest.fixture(scope="session")
def solid_template(tmp_path_factory, pytestconfig):
    path = tmp_path_factory.mktemp("template") / "solid.zarr"
    experiment = pytestconfig.rootpath / "sample_data" / "experiment.yaml"
    return Run.create(experiment, path).index().shapes().path


@pytest.fixture
def solid_run(solid_template, tmp_path):
    """The sample data, with their measured shapes."""
    return Run.open(shutil.copytree(solid_template, tmp_path / "solid.zarr"))


@pytest.fixture
def spot_folder(spot_template, tmp_path):
    """Five grains on six frames: experiment.yaml, spots.csv, true_grains.csv and run.zarr."""
    return shutil.copytree(spot_template, tmp_path / "spot data")


@pytest.fixture
def image_folder(image_template, tmp_path):
    """The same, with TIFF frames in detector_0 and detector_1."""
    return shutil.copytree(image_template, tmp_path / "image data")


@pytest.fixture
def run(spot_folder):
    return Run.open(spot_folder / "run.zarr")


@pytest.fixture
def image_run(image_folder):
    return Run.open(image_folder / "run.zarr")
