import numpy as np
from dask.callbacks import Callback

from napari_laueot import Run
from napari_laueot.outputs.cutouts import SIDE, cutouts


def test_cutouts_show_their_spots_and_leave_the_callbacks_of_dask_alone(image_folder, tmp_path):
    """napari's cache is such a callback, and fails if another thread uses it meanwhile."""
    snapshot = Run.create(image_folder / "experiment.yaml", tmp_path / "a.zarr").detect().snapshot()
    brightest = np.argsort(-snapshot.state.detected.intensity)[:10]
    finished = []
    with Callback(finish=lambda *arguments: finished.append(arguments)):
        pictures = np.array(list(cutouts(snapshot, brightest)))
    assert not finished
    assert pictures[:, SIDE // 2, SIDE // 2].min() > 128
