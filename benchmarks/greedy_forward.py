"""A compact greedy forward fit in the manner of Laue3DNDT, as the paper describes that method.

It tries orientations at the sample's centre, scores each by the median distance from its model
spots to the nearest spots, fits the promising ones with a downhill simplex, and removes the spots
of each grain that it accepts. It shares our compiled forward model. It is not the authors' code.
"""

import time

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from laueot import Grains
from laueot.matching.reflections import visible
from laueot.model.geometry import first_poles, rotation_matrix
from laueot.model.views import make_views
from laueot.search.sobol import sobol_starts

PROMISING_QUANTILE = 0.005  # of the losses in a batch of orientations
BATCH = 1000
VIEW_GAP_MM = 1e4


def greedy_forward_fit(setup, spots, budget_s):
    views, (poles,), end = make_views(setup), first_poles(setup), time.perf_counter() + budget_s
    view = spots.frame * len(setup.detectors) + spots.detector
    points = np.c_[view * VIEW_GAP_MM, setup.detectors[0].pixel_to_offset_mm(spots.pixel)]
    tree, found = KDTree(points), []
    noise_mm = np.radians(setup.noise_deg) * 1.5 * np.linalg.norm(setup.detectors[0].center_mm)

    def nearest(change, orientation):
        """`change` is a turn in degrees and a position in mm."""
        turned = rotation_matrix(np.radians(change[:3])) @ orientation
        lit = visible(views, poles, turned[None], change[None, 3:])[1]
        return tree.query(np.c_[lit.view * VIEW_GAP_MM, lit.offset_mm])

    def loss(change, orientation):
        return np.median(nearest(change, orientation)[0])

    simplex = np.r_[np.zeros((1, 6)), np.eye(6) * 0.5]
    for batch, _ in sobol_starts(setup.phases[0], (0, 0, 0), 10**8, BATCH, seed=0):
        losses = np.array([loss(np.zeros(6), orientation) for orientation in batch])
        for orientation in batch[losses <= np.quantile(losses, PROMISING_QUANTILE)]:
            options = {"initial_simplex": simplex, "xatol": 5e-3, "fatol": 1e-3}
            fit = minimize(loss, np.zeros(6), (orientation,), "Nelder-Mead", options=options)
            if fit.fun < min(1.3 * noise_mm, 0.6 * np.median(losses)):
                distance, spot = nearest(fit.x, orientation)
                found.append((rotation_matrix(np.radians(fit.x[:3])) @ orientation, fit.x[3:]))
                tree = KDTree(np.delete(tree.data, spot[distance < 3 * noise_mm], 0))
        if time.perf_counter() > end or tree.n < 0.15 * len(spots):
            break
    orientations, positions = (np.array([each[i] for each in found]) for i in (0, 1))
    return Grains(
        np.zeros(len(found), int), orientations.reshape(-1, 3, 3), positions.reshape(-1, 3)
    )
