"""Other ways to write an orientation."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation


def bunge_euler_deg(orientation: np.ndarray) -> np.ndarray:
    """(N, 3) φ1, Φ, φ2 with U = Rz(φ1) Rx(Φ) Rz(φ2)."""
    # scipy's `as_euler` warns at Φ = 0, which is an ordinary orientation.
    w, x, y, z = quaternion(orientation).T
    total, difference = np.arctan2(z, w), np.arctan2(y, x)
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    return np.degrees(np.c_[total + difference, tilt, total - difference]) % 360


def quaternion(orientation: np.ndarray) -> np.ndarray:
    """(N, 4) the unit quaternions of U (N, 3, 3), scalar first and not negative."""
    return Rotation.from_matrix(orientation).as_quat(canonical=True, scalar_first=True)


def stereographic(direction: np.ndarray) -> np.ndarray:
    """(..., 2) the projection from the south pole of whichever end points up."""
    return (
        direction[..., :2]
        * np.where(direction[..., 2:] < 0, -1, 1)
        / (1 + np.abs(direction[..., 2:]))
    )
