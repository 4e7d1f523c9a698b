"""Other ways to write an orientation."""

from __future__ import annotations

import numpy as np

from laueot.model.geometry import unit


def bunge_euler_deg(orientation: np.ndarray) -> np.ndarray:
    """(N, 3) φ1, Φ, φ2 with U = Rz(φ1) Rx(Φ) Rz(φ2)."""
    w, x, y, z = quaternion(orientation).T
    total, difference = np.arctan2(z, w), np.arctan2(y, x)
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    return np.degrees(np.c_[total + difference, tilt, total - difference]) % 360


def quaternion(orientation: np.ndarray) -> np.ndarray:
    """(N, 4) the unit quaternions of U (N, 3, 3), scalar first and not negative."""
    trace = np.trace(orientation, axis1=1, axis2=2)
    turned = orientation.transpose(0, 2, 1)
    outer = np.empty((len(orientation), 4, 4))  # 4 q qᵀ
    outer[:, 0, 0] = 1 + trace
    outer[:, 0, 1:] = outer[:, 1:, 0] = (orientation - turned)[:, [2, 0, 1], [1, 2, 0]]
    outer[:, 1:, 1:] = orientation + turned + (1 - trace)[:, None, None] * np.eye(3)
    longest = unit(outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(1)])
    return longest * np.where(longest[:, :1] < 0, -1, 1)


def stereographic(direction: np.ndarray) -> np.ndarray:
    """(..., 2) the projection from the south pole of whichever end points up."""
    return (
        direction[..., :2]
        * np.where(direction[..., 2:] < 0, -1, 1)
        / (1 + np.abs(direction[..., 2:]))
    )
