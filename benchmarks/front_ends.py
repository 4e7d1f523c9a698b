"""How soon a frame step and a mark show, on 86 × 2 frames of 4000² pixels from 250 grains."""

import sys
from functools import cache
from itertools import count
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication

from judge import WORK, case
from napari_laueot import Run
from napari_laueot.outputs.layers import run_layers
from napari_laueot.widgets.panel import dock
from napari_laueot.workbench import curating
from programs import seconds

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "notebook"))
from lab import opened

STORE, REPEATS = WORK / "falcon-frames.zarr", 6
# Resolves once new marks have been drawn, and a frame has been painted after that.
WATCH = """canvas => {
    const pen = canvas.getContext("2d"), clear = pen.clearRect.bind(pen);
    window.drawn = new Promise(done => pen.clearRect = (...box) => {
        clear(...box);
        pen.clearRect = clear;
        requestAnimationFrame(() => setTimeout(done));
    });
}"""


@cache
def indexed():
    if not (STORE / "fit").exists():
        Run.create(case("falcon-frames") / "experiment.yaml", STORE, overwrite=True).index()
    return Run.open(STORE)


def painted_s(viewer, action):
    def work():
        action()
        QApplication.processEvents()
        viewer.window._qt_viewer.canvas.native.repaint()

    return seconds(work, REPEATS)


def step_s(viewer):
    frames = count(1)
    return painted_s(viewer, lambda: viewer.dims.set_current_step(0, next(frames)))


@cache
def in_napari():
    """The seconds of a step and of a mark."""
    viewer, turns = napari.Viewer(), count()
    session = dock(indexed().view(viewer)).session

    def mark():
        session.selection.choose_spots(session.selection.spots_in_view()[next(turns) :: 90])
        curating.mark(session)

    times = step_s(viewer), painted_s(viewer, mark)
    for _ in range(REPEATS):
        curating.undo(session)
    viewer.close()
    return times


def beside_bare_layers():
    """The same layers in a viewer without the plugin, where a mark is a new colour and symbol."""
    (step, mark), bare = in_napari(), napari.Viewer()
    for layer in run_layers(indexed().snapshot()):
        bare.add_layer(napari.layers.Layer.create(*layer))

    def recolour():
        for layer in bare.layers[-2:]:
            layer.symbol, layer.border_color = layer.symbol.copy(), layer.border_color.copy()

    print(
        f"viewer, {indexed().spots.sizes['spot']:,} spots: a step {step:.2f} s, "
        f"{step / step_s(bare):.2f} × bare; a mark {mark:.2f} s, "
        f"{mark / painted_s(bare, recolour):.2f} × bare"
    )
    bare.close()


def browser_beside_napari():
    """From a key press in JupyterLab to the painted picture."""
    napari_step, napari_mark = in_napari()
    code = f"from napari_laueot import Run\nRun.open({STORE.name!r}).widget()"
    with opened(WORK, code) as lab:

        def shown_s(key):
            lab.page.wait_for_timeout(2000)  # for what is still on its way
            lab.canvas.evaluate(WATCH)
            return seconds(lambda: (lab.canvas.press(key), lab.page.evaluate("window.drawn")), 1)

        def mark_s(turn):
            left = 400 + 500 * turn
            corners = (500, left), (500, left + 400), (1500, left + 400), (1500, left)
            lab.lasso([lab.point(indexed(), *corner) for corner in corners])
            lab.sees(".hover", "spots selected")
            return shown_s("m")

        step = min(shown_s("ArrowRight") for _ in range(REPEATS))
        mark = min(map(mark_s, range(REPEATS)))
        lab.sees(".message", "excluded")
    for _ in range(REPEATS):
        indexed().undo()
    print(
        f"browser: a step {step:.2f} s, {step / napari_step:.2f} × napari; "
        f"a mark {mark:.2f} s, {mark / napari_mark:.2f} × napari"
    )
