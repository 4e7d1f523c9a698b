"""device.py [DEVICE]: the joint fit, a scan and the shape fit, on the CPU and on a device.

It needs only the solver: its data are simulated, as arrays.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import torch

from laueot import Settings, refit, simulate
from laueot.indexing import Start, check_device
from laueot.model.forward import predict
from laueot.model.geometry import first_poles
from laueot.model.simulation import DEFAULT_REFLECTIONS
from laueot.model.solid import random_solid, solid_light
from laueot.model.tables import join_grains, joined
from laueot.runtime.errors import InputError
from laueot.runtime.progress import silent
from laueot.runtime.workers import thread_map
from laueot.scans.solving import solve_scan
from laueot.shapes.ellipsoids import Ellipsoids
from laueot.shapes.halves import Measurement
from laueot.shapes.measure import measure_shapes
from laueot.shapes.sheets import Frame
from laueot.shapes.start import start_of
from samples import SAMPLE_A, instrument

BLUR_PX, BACKGROUND = 0.7, 8.0


def turned_deg(one, other):
    """The largest angle between the same grains of two solutions."""
    apart = np.linalg.norm(one.grains.orientation - other.grains.orientation, axis=(1, 2))
    same = np.mean(one.matches.grain == other.matches.grain)
    return f"grains within {np.degrees(apart.max() / 2**0.5):.1e}°, {same:.3%} of the labels equal"


def joint_fit(grains=1000):
    setup = instrument(SAMPLE_A, frames=32)
    truth = simulate(setup, grains, noise_deg=setup.noise_deg)
    return lambda device: refit(
        setup, truth.spots, truth.grains, Settings(device=device)
    ), turned_deg


def scan(points=400):
    one = replace(instrument(SAMPLE_A, frames=1), sample_size_mm=(0, 0, 0), noise_deg=0.02)
    crystals = simulate(one, 8).grains
    parts = (simulate(one, crystals[[n % 8]], noise_deg=0.02, seed=n).spots for n in range(points))
    spots = joined([replace(each, frame=each.frame + n) for n, each in enumerate(parts)])
    setup, start = replace(one, omega_deg=(0.0,) * points), Start(join_grains([]), search=True)
    rest = np.zeros(len(spots), bool), silent, thread_map
    return lambda device: solve_scan(
        setup, spots, start, Settings(device=device), *rest
    ), turned_deg


def shapes(grains=30):
    """From each grain's true ellipsoid."""
    setup, rng = instrument(SAMPLE_A, frames=16), np.random.default_rng(0)
    coarse = (replace(d, shape=(400, 400), pixel_size_mm=1.03) for d in setup.detectors)
    setup = replace(setup, detectors=tuple(coarse), sample_size_mm=(14, 14, 14))
    solid = random_solid(setup, grains, seed=0)
    model = predict(setup, first_poles(setup, DEFAULT_REFLECTIONS), solid.grains)
    points, frames = np.array([len(each) for each in solid.clouds_mm]), {}
    model = replace(model, intensity=points[model.grain] * model.spacing_A**1.5)
    for view in np.ndindex(len(setup.detectors), len(setup.omega_deg)):
        counts = rng.poisson(BACKGROUND + solid_light(setup, solid, model, view, BLUR_PX, rng))
        frames[view] = Frame(counts - BACKGROUND, np.full(counts.shape, BACKGROUND), 1.0)
    covariance = np.zeros((grains, 6, 6))
    covariance[:, 3:, 3:] = [np.cov(each.T) for each in solid.clouds_mm]
    ellipsoids = Ellipsoids(covariance, np.full(2, BLUR_PX**2), np.full(2, 1.0))
    share = points / points.sum()
    start = start_of(solid.grains.position_mm, share, share / 100, ellipsoids)

    def work(device):
        task = Measurement(setup, model, lambda *view: frames[view], device, silent)
        return measure_shapes(task, start, ellipsoids)

    def compare(one, other):
        same = np.mean(one.row == other.row) if one.row.shape == other.row.shape else np.nan
        return f"{same:.3%} of the cells equal"

    return work, compare


def timed(work, device):
    """The result, and the better time of two runs: the first loads and compiles."""
    times_s = []
    for _ in range(2):
        start_s = time.perf_counter()
        result = work(device)
        times_s.append(time.perf_counter() - start_s)
    return result, min(times_s)


def main(device="cuda"):
    try:
        check_device(device)
    except InputError as error:
        sys.exit(str(error))
    print(torch.cuda.get_device_name(device) if device.startswith("cuda") else device)
    for case in (joint_fit, scan, shapes):
        work, compare = case()
        (here, cpu_s), (there, device_s) = timed(work, "cpu"), timed(work, device)
        print(
            f"{case.__name__}: {cpu_s:.1f} s on the CPU, and {device_s / cpu_s:.2f} × that on "
            f"{device}; {compare(here, there)}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
