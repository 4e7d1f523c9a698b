"""What the spots record of their inputs, so that a change can be noticed."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from napari_laueot.store.groups import Attrs


def short_digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def spot_inputs(root: Attrs) -> list[Attrs]:
    """What detection takes from the run, for each detector with frames."""
    watched = root.get("watched")
    of_frames = (
        {"frames": watched.get("rewriting") or short_digest(watched["frames"])} if watched else {}
    )
    return [
        of_frames
        | {"hole": np.divide(detector["hole_radius_mm"], detector["pixel_size_mm"]).tolist()}
        | {kind: stored["group"] for kind, stored in corrections.items()}
        for detector, corrections in zip(
            root["experiment"]["detectors"], root["corrections"], strict=False
        )
    ]
