"""What a window shows, against what the store holds."""

import numpy as np

from napari_laueot import Run
from napari_laueot.outputs import layers, style
from napari_laueot.outputs.grain_table import cell_text


def _points(layer, places, kinds, grains, shown, frame):
    assert np.array_equal(layer.data, places)
    if not len(places):
        return
    assert [str(symbol) for symbol in layer.symbol] == [style.SYMBOLS[kind] for kind in kinds]
    assert np.allclose(layer.border_color, style.colours(kinds, grains))
    assert np.array_equal(layer.features["grain"], grains) and np.array_equal(layer.shown, shown)
    if layer.visible:  # what is painted, which napari keeps apart from the data
        here = shown if frame is None else shown & (places[:, 0] == frame)
        assert np.array_equal(layer._view_data, places[here, 1:])


def _table(bench, run):
    page, table = bench.desk.page, bench.shown("table")
    model, grains = table.model, run.grains.to_dataframe().reset_index()
    cells = [
        [model.data(model.index(row, column)) for column in range(model.columnCount())]
        for row in range(model.rowCount())
    ]
    expected = [
        [cell_text(name, row[name]) for name in model.columns] for row in grains.to_dict("records")
    ]
    assert sorted(cells) == sorted(expected)
    assert table.chosen() == sorted(bench.session.selection.grains)
    bench.panel.go_to(page)


def assert_shows_the_store(bench):
    """Every layer and the table, against a run that is opened afresh."""
    run, selection, shown = (
        Run.open(bench.session.run.path),
        bench.session.selection,
        bench.viewer.layers,
    )
    snapshot, layout = run.snapshot(), layers.Layout.of(run.setup)
    step = bench.viewer.dims.current_step[0]
    frame, solo = None if selection.stacked else step, selection.solo
    spots, fitted = run.spots, snapshot.state.fitted.model_spots
    left = np.where(spots.detector == "back", 0, layout.left[-1])
    places, grain = np.c_[spots.frame, spots.row, spots.col + left], spots.grain.values
    hidden = [style.GROUP_WORDS[group] for group in selection.hidden]
    words = np.array(style.WORDS, object)[style.spot_kinds(snapshot)]
    has_reason = (words == "outlier of the fit") & (spots.reason.values != "")
    words[has_reason] = "outlier: " + spots.reason.values[has_reason]
    seen = (np.isin(grain, solo) | (not solo)) & ~np.isin(words, hidden)
    _points(shown["spots"], places, style.spot_kinds(snapshot), grain, seen, frame)
    _points(
        shown["predicted spots"],
        layers.places(layout, fitted),
        style.model_kinds(snapshot),
        fitted.grain,
        np.isin(fitted.grain, solo or run.grains.grain)
        & ~np.isin(style.model_kinds(snapshot), list(selection.hidden)),
        frame,
    )
    in_view = seen & ((spots.frame.values == step) | selection.stacked)
    chosen = sorted(shown["spots"].selected_data)
    assert np.array_equal(spots.spot[chosen], selection.spots) and in_view[chosen].all()
    assert np.flatnonzero(shown["spots"].face_color[:, 3]).tolist() == chosen

    residual_px = spots.residual_px.values[in_view & bool(selection.magnification)]
    drawn = shown["residuals"].data if "residuals" in shown else np.zeros((0, 2, 2))
    assert np.allclose(np.hypot(*drawn[:, 1].T), residual_px[np.isfinite(residual_px)], atol=1e-3)
    for name, stack in run.frames.items():
        assert np.array_equal(shown[name]._slice.image.raw, stack[step])
    label = "all frames" if selection.stacked else f"ω = {run.setup.omega_deg[step]:g}°"
    assert bench.viewer.canvas.overlays.text.text == label
    _table(bench, run)
    bench.viewer.screenshot(flash=False)  # a stale layer fails when it is painted
