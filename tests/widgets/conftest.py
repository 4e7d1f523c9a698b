import npe2
import pytest
from clicking import Bench


@pytest.fixture
def viewer(make_napari_viewer):
    viewer, plugins = make_napari_viewer(show=True), npe2.PluginManager.instance()
    if "napari-laueot" not in plugins:  # the fixture hides installed plugins
        plugins.register(npe2.PluginManifest.from_distribution("napari-laueot"))
    return viewer


@pytest.fixture
def bench(viewer, qtbot):
    made = Bench(viewer, qtbot)
    yield made
    made.panel.workbench.close()


@pytest.fixture
def shown(bench, image_run):
    image_run.view(bench.viewer)
    bench.settle()
    return bench
