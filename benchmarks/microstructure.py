"""The sizes and the boundaries of a measured map, against a solid's true map. For cubic grains."""

import json

import numpy as np
from orix.quaternion import Orientation, symmetry
from scipy.optimize import linear_sum_assignment

FIRM_FACES = 25  # of the true map's cells: a smaller contact is below the map's resolution


def _orientations(matrices):
    return Orientation.from_matrix(np.array(matrices).mT, symmetry.Oh)


def _true_faces(label):
    sides = [np.moveaxis(label, axis, 0) for axis in range(3)]
    pairs = np.sort(np.concatenate([np.c_[each[1:].ravel(), each[:-1].ravel()] for each in sides]))
    pairs, faces = np.unique(pairs[(pairs[:, 0] >= 0) & (np.ptp(pairs, 1) > 0)], 0, 0, 1, 0)
    return dict(zip(map(tuple, pairs.tolist()), faces, strict=True))


def _aspect_ratio(cells):
    variances = np.linalg.eigvalsh(np.cov(np.argwhere(cells).T) + np.eye(3) / 12)
    return np.sqrt(variances[-1] / variances[0])


def _rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def against_truth(folder, run):
    truth, label = (
        json.loads((folder / "truth.json").read_text()),
        np.load(folder / "truth_map.npy"),
    )
    true = _orientations([grain["U"] for grain in truth["grains"]])
    found = _orientations(run.snapshot().kept_grains.orientation)
    rows, partner = linear_sum_assignment(found.angle_with_outer(true))
    grains = run.grains.isel(grain=rows)
    true_of = dict(zip(grains.grain.values.tolist(), partner.tolist(), strict=True))
    listed = {
        tuple(sorted((true_of[each.grain_a], true_of[each.grain_b]))): each
        for each in run.boundaries().to_dataframe().itertuples()
    }
    faces, angle_deg = _true_faces(label), true.get_distance_matrix(degrees=True, progressbar=False)
    twins = [pair for pair in faces if abs(angle_deg[pair] - 60) < 0.001]
    cell_um = 1000 * truth["case"]["size_mm"] / len(label)
    diameter_um = cell_um * np.cbrt(6 / np.pi * np.bincount(label[label >= 0]))[partner]
    aspect = np.array([_aspect_ratio(label == each) for each in partner])
    off = (grains.diameter_um / diameter_um - 1).values
    figures = {
        "all_neighbours": np.mean([pair in listed for pair in faces]),
        "firm_neighbours": np.mean([pair in listed for pair in faces if faces[pair] >= FIRM_FACES]),
        "listed_true": np.mean([pair in faces for pair in listed]),
        "worst_angle_deg": max(
            abs(row.misorientation_deg - angle_deg[p]) for p, row in listed.items()
        ),
        "twins": len(twins),
        "twins_named": sum(pair in listed and listed[pair].sigma == 3 for pair in twins),
        "diameter_rms": _rms(off),
        "diameter_worst": np.nanmax(np.abs(off)),
        "diameter_z": _rms(off * diameter_um / grains.sigma_diameter_um),
        "aspect_rms": _rms(grains.aspect_ratio / aspect - 1),
        "aspect_z": _rms((grains.aspect_ratio - aspect) / grains.sigma_aspect_ratio),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}
