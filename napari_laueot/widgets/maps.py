"""A scan's map, as a layer beside the detectors."""

from __future__ import annotations

import numpy as np

from napari_laueot.outputs.layers import GAP, TAG, LayerData, Layout
from napari_laueot.outputs.scan_maps import ScanMap


def scan_map_layer(shown: ScanMap, layout: Layout) -> LayerData:
    """To the left of the detectors, where a click on it opens that point's frame."""
    from napari_laueot.outputs.figures.scan_map import picture

    scan, longest_px = shown.crystals.scan, layout.shape.max()
    size_mm = np.abs(np.multiply(scan.step_mm, scan.shape))
    scale = np.abs(scan.step_mm) * longest_px / size_mm.max()
    options = {
        "name": f"{shown.quantity.label}, {1000 * size_mm[1]:g} µm wide",
        "rgb": True,
        "contrast_limits": (0, 1),  # or napari would stretch the colours away from the key's
        "scale": scale,
        "translate": scale / 2 - [0, scale[1] * scan.shape[1] + GAP * longest_px],
        "metadata": {TAG: {"role": "scan map"}},
    }
    return picture(shown), options, "image"
