"""One crystal on the stage: what lies along the beam, and the angles that bring a target there."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from laueot.model.crystal import Phase
from laueot.model.geometry import BEAM, Setup, unit
from laueot.model.stage import rotations_at
from napari_laueot.analysis.indices import Indices, nearest_indices

VERTICAL = np.array([0.0, 0.0, 1.0])
LAB_AXES = {"beam": BEAM, "vertical": VERTICAL, "horizontal": np.array([0.0, 1.0, 0.0])}
GRID_DEG = 15  # between the angles from which the fits start
SECOND_AIM, SHORT_WAY = 0.02, 1e-4  # weights beside the first aim's, which they must not spoil


def _off_deg(vectors: np.ndarray, aim: np.ndarray) -> np.ndarray:
    return np.degrees(2 * np.arcsin((np.linalg.norm(vectors - aim, axis=-1) / 2).clip(max=1)))


def _wrapped(angles_deg: np.ndarray) -> np.ndarray:
    return (angles_deg + 180) % 360 - 180


class Lying(NamedTuple):
    """The low-index direction and plane normal that are nearest to an axis of the lab."""

    axis: str
    direction: Indices
    direction_off_deg: float
    plane: Indices
    plane_off_deg: float
    towards_deg: np.ndarray  # (3,) how far the direction leans towards the lab's x, y and z


def lying_along(phase: Phase, in_lab: np.ndarray) -> list[Lying]:
    """For each of `LAB_AXES`, of a crystal whose orientation in the lab is Γ U (3, 3)."""
    found = []
    for name, axis in LAB_AXES.items():
        direction, off_deg = nearest_indices(phase, axis @ in_lab, is_plane=False)
        towards_deg = np.degrees(np.arcsin((in_lab @ direction.vector * (1 - axis)).clip(-1, 1)))
        plane = nearest_indices(phase, axis @ in_lab, is_plane=True)
        found.append(Lying(name, direction, off_deg, *plane, towards_deg))
    return found


def lying_words(lying: Lying) -> str:
    words = f"{lying.direction.text()} is {lying.direction_off_deg:.2f}° off the {lying.axis}"
    if lying.axis == "beam":
        _, left_deg, up_deg = lying.towards_deg
        words += f" ({abs(left_deg):.2f}° towards {'+' if left_deg > 0 else '−'}y"
        words += f" and {abs(up_deg):.2f}° {'up' if up_deg > 0 else 'down'})"
    if abs(lying.plane_off_deg - lying.direction_off_deg) > 0.005:
        words += f", and the normal of {lying.plane.text()} is {lying.plane_off_deg:.2f}° off"
    return words


class Setting(NamedTuple):
    """Angles of the stage, and how well they align one equivalent of the target."""

    angles_deg: dict[str, float]
    target: Indices
    off_deg: float
    second: Indices | None
    second_off_deg: float
    travel_deg: float  # the root of the sum of the squares of the axes' moves


class _Stage:
    """Moves (..., A) in degrees from the present angles of the A axes."""

    def __init__(self, setup: Setup, now_deg: Mapping[str, float]) -> None:
        self._setup, self.names, self.now_deg = setup, list(now_deg), np.array([*now_deg.values()])
        steps = np.indices((360 // GRID_DEG,) * len(now_deg)).reshape(len(now_deg), -1).T
        self.grid_deg = _wrapped(1.0 * GRID_DEG * steps)
        self.on_grid = self.rotations(self.grid_deg)

    def rotations(self, moves_deg: np.ndarray) -> np.ndarray:
        """(M, 3, 3) Γ after each of the moves (M, A)."""
        angles_deg = dict(zip(self.names, (self.now_deg + moves_deg).T, strict=True))
        return rotations_at(self._setup, angles_deg)

    def best_move(self, vectors: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """(A,) that brings one or two vectors (V, 3) of the sample to their `aims` (V, 3). The
        first comes first, and of equally good moves it is the shortest."""
        off_deg = _off_deg(vectors @ self.on_grid.mT, aims)
        cost = np.linalg.norm(self.grid_deg, axis=1) / 10 + 100 * off_deg[:, 1:].sum(1)
        is_near = off_deg[:, 0] <= off_deg[:, 0].min() + GRID_DEG * (len(self.names) > 1)
        weight = np.array([[1], [SECOND_AIM]])[: len(vectors)]

        def misfit(move_deg: np.ndarray) -> np.ndarray:
            missed = weight * (vectors @ self.rotations(move_deg[None])[0].T - aims)
            return np.r_[np.degrees(missed.ravel()), SHORT_WAY * move_deg]

        starts = (
            self.grid_deg[is_near][cost[is_near].argmin()],
            self.grid_deg[off_deg[:, 0].argmin()],
        )
        fits = (least_squares(misfit, start, method="lm") for start in starts)
        return _wrapped(min(fits, key=lambda fit: fit.cost).x)


def _second_for(target: Indices, second: Indices | None, aim: np.ndarray) -> list[Indices | None]:
    """Those equivalents of `second` whose angle to the `target` is nearest to that between the
    vertical and the target's `aim`."""
    if second is None:
        return [None]
    equivalents = second.equivalents()
    miss = np.abs([each.vector @ target.vector - aim @ VERTICAL for each in equivalents])
    return [each for each, size in zip(equivalents, miss, strict=True) if size < miss.min() + 1e-6]


def stage_settings_for(
    setup: Setup,
    now_deg: Mapping[str, float],
    orientation: np.ndarray,
    target: Indices,
    aim: np.ndarray = BEAM,
    second: Indices | None = None,
) -> list[Setting]:
    """The angles that bring each equivalent of `target` nearest to the lab direction `aim` (3,),
    the best first. As far as that leaves the stage free, they bring `second` to the vertical.

    Parameters
    ----------
    now_deg : the present angle of each axis of the set-up's stage.
    orientation : (3, 3) from the crystal frame to that of the stage with all its angles at 0.
    """
    stage, settings = _Stage(setup, now_deg), []
    for each in target.equivalents():
        for other in _second_for(each, second, aim):
            vectors = np.array([one.vector for one in (each, other) if one]) @ orientation.T
            aims = unit(np.array([aim, VERTICAL], float))[: len(vectors)]
            move_deg = stage.best_move(vectors, aims)
            off_deg = _off_deg(vectors @ stage.rotations(move_deg[None])[0].T, aims)
            to_deg = np.fmod(stage.now_deg + move_deg, 360).tolist()
            angles_deg = dict(zip(stage.names, to_deg, strict=True))
            second_deg, travel_deg = off_deg[1:].sum(), np.linalg.norm(move_deg)
            settings.append(
                Setting(angles_deg, each, float(off_deg[0]), other, second_deg, float(travel_deg))
            )
    return sorted(settings, key=lambda s: (round(s.off_deg, 1), round(s.second_off_deg, 1), s[-1]))
