"""speed.py JUDGE [NAME ...]: each speed figure, as a ratio to something timed in the same run."""

import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import tifffile
import yaml
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from judge import WORK, case, index, judge, scored
from napari_laueot import Run
from napari_laueot.formats.images.files import in_order
from napari_laueot.steps.lineage import counterparts
from programs import LAUEOT, call, seconds, watched

RELEASE = "90df302"


@cache
def yardstick_s(name):
    return float(judge("yardstick.py", case(name), WORK / "yardstick.csv").split()[-2])


def by_stage(work):
    """The seconds that `work(progress)` takes in all, and in each stage."""
    spent, last = Counter(), ["", time.perf_counter()]

    def clock(stage, done):
        spent[last[0]] += time.perf_counter() - last[1]
        last[:] = stage.split()[0].strip(":").lower(), time.perf_counter()

    work(clock)
    clock("end", 1)
    return spent.total(), {stage: round(each, 1) for stage, each in spent.items() if stage}


def created(folder, progress=None):
    path = WORK / "run.zarr"
    return Run.create(folder / "experiment.yaml", path, overwrite=True, progress=progress)


def stages(folder):
    return by_stage(lambda clock: created(folder, clock).index(progress=clock))


def in_y(ours):
    return f"{ours:.1f} s, {ours / yardstick_s('paper-table'):.2f} Y"


def start_up():
    ours = min(index(case("paper-a grains=2"))[1] for _ in range(3))
    print(f"laueot index, two grains, which is mostly start-up: {in_y(ours)}")


@cache
def _release():
    """The environment in which `laueot` is the last release, with its loops compiled."""
    (code := WORK / "release").mkdir(exist_ok=True)
    if not any(code.iterdir()):
        call("git", "archive", "--output", WORK / "release.tar", RELEASE)
        shutil.unpack_archive(WORK / "release.tar", code)
        call(sys.executable, "-m", "compileall", "-q", code)
    environment = {"PYTHONPATH": os.pathsep.join([str(code), str(code / "src_solver")])}
    for each in (environment, {}):
        index(case("iron-series"), **each)
    return environment


def _for_release(folder):
    """It knows no surface of a scan."""
    content = yaml.safe_load((folder / "experiment.yaml").read_text())
    if "scan" not in content:
        return folder
    content["scan"] = {key: each for key, each in content["scan"].items() if "axis" not in key}
    for entry, key in ((content, "spots"), (content["detectors"][0], "images")):
        entry.update({key: str(folder / entry[key])} if key in entry else {})
    (WORK / "experiment.yaml").write_text(yaml.safe_dump(content))
    return WORK


def _ours(folder, *options):
    shutil.rmtree(WORK / "run.zarr", ignore_errors=True)
    return watched(LAUEOT, "index", folder / "experiment.yaml", "-o", WORK / "run.zarr", *options)


def _listed(spent):
    return ", ".join(f"{stage} {each:.1f}" for stage, each in spent.items())


def _row(folder, *options, turns=2):
    """The whole command, in turns with the release. The best of each counts."""
    theirs, ours = [], []
    for _ in range(turns):
        environment = _release()
        shutil.rmtree(WORK / "run.zarr", ignore_errors=True)
        theirs.append(index(_for_release(folder), *options, **environment)[1])
        ours.append(_ours(folder, *options))
    spent, alone, peak_gib = min(ours, key=lambda each: each[0].total())
    print(
        f"{folder.name}: {spent.total():.1f} s, {spent.total() / min(theirs):.2f} × the release, "
        f"{alone:.0%} on one core, {peak_gib:.1f} GiB; {_listed(spent)}",
        flush=True,
    )


def rows():
    for name in ("paper-table", "iron-series", "falcon-frames projections=12"):
        _row(case(name))
    _row(_drawn("map-frames"), "--strain")
    _row(_drawn("map"), "--strain", turns=1)


def large():
    _row(case("large"), turns=1)
    run, file = Run.open(WORK / "run.zarr"), WORK / "spots.csv"
    print(scored(case("large"), run, spots=False))
    ours = seconds(lambda: run.export(spots=file), 1)
    part = run.spots.isel(spot=slice(None, None, 10)).to_dataframe()
    plain = 10 * seconds(lambda: part.to_csv(file), 1)
    print(f"exporting its spots: {ours:.1f} s, {ours / plain:.2f} × pandas, timed on a tenth")


def huge():
    spent, alone, peak_gib = _ours(case("huge"))
    print(f"huge: {spent.total():.0f} s, {alone:.0%} on one core, {peak_gib:.1f} GiB")
    print(_listed(spent))
    print(scored(case("huge"), Run.open(WORK / "run.zarr"), spots=False))


def real():
    stages(case("uo2"))
    for name in ("fega-frame", "zirconia", "iron-series"):
        run = created(case(name)).detect()
        ours, parts = by_stage(lambda clock, run=run: run.index(progress=clock))
        print(f"Run.index, {name}: {in_y(ours)}; {parts}")


def scan():
    stages(folder := case("uo2"))
    spots = pd.read_csv(folder / "spots.csv").drop(columns="omega_deg")
    points = [spots.sample(frac=0.9, random_state=n).assign(frame=n) for n in range(100)]
    pd.concat(points).to_csv(WORK / "scan.csv", index=False)
    content = yaml.safe_load((folder / "experiment.yaml").read_text())
    content |= {"scan": {"shape": [10, 10]}, "spots": str(WORK / "scan.csv")}
    run = Run.create(content, WORK / "run.zarr", overwrite=True)
    ours, parts = by_stage(lambda clock: run.index(progress=clock))
    print(f"a scan of 100 points: {in_y(ours)}; {parts}")


def _drawn(name):
    if not (WORK / name / "truth.json").exists():
        judge("draw.py", name, WORK / name)
    return WORK / name


def large_raster():
    small = min(index(_drawn("map"))[1] for _ in range(2))
    _, ours, peak_gib = index(folder := _drawn("large-map"))
    print(f"large-map: {ours:.0f} s, {ours / small:.1f} × map, {peak_gib:.1f} GiB a process")
    print(scored(folder, Run.open(WORK / "run.zarr"), spots=False))


def frames():
    folder = case("images projections=6 pixels=4000 grains=250")
    frame = tifffile.imread(folder / "back" / "back_0.tif").astype("f4")
    created(case("images projections=6 pixels=1000")).detect()
    ours, parts = by_stage(lambda clock: created(folder, clock).detect(progress=clock))
    blur = seconds(lambda: gaussian_filter(frame, 4))
    print(
        f"import and detection of 12 frames of 4000²: {ours / 12 / blur:.2f} × a blur each; {parts}"
    )


def watch():
    """The last frame but one of the iron series, over indexing all of them afresh. Then the last
    frame, against a batch run."""
    folder = case("iron-series")
    files = in_order((folder / "frames").iterdir())
    content = yaml.safe_load((folder / "experiment.yaml").read_text())
    with tempfile.TemporaryDirectory() as live:
        content["detectors"][0]["images"] = live
        updates, times = Run.watch(content, WORK / "run.zarr", overwrite=True), []
        for batch in (files[:-2], files[-2:-1], files[-1:]):
            for file in batch:
                shutil.copy(file, live)
            times.append(seconds(lambda: next(updates), 1))
    print(f"an update of a watch: {times[1]:.1f} s, {times[1] / times[0]:.2f} × indexing afresh")
    watched = Run.open(WORK / "run.zarr").snapshot().state.fitted.roster.grains
    batch = created(folder).index().snapshot().state
    grains = batch.fitted.roster.grains
    rows = counterparts(batch.setup.phases[0], watched.orientation, grains.orientation, 0.01)
    print(f"its last: {len(watched)} grains, {(rows >= 0).sum()} of a batch run's {len(grains)}")


def import_and_detect(folder):
    code = "import sys, napari_laueot as n; n.Run.create(*sys.argv[1:], overwrite=True).detect()"
    return call(sys.executable, "-c", code, folder / "experiment.yaml", WORK / "run.zarr")


def scaling():
    index(case("images projections=6 pixels=1000"))  # compiles
    for work, name, frames in (
        (index, "paper-a grains=200 projections={}", 32),
        (index, "images projections={} pixels=1000", 6),
        (import_and_detect, "images projections={} pixels=1000", 6),
    ):
        _, short, small = work(case(name.format(frames)))
        _, long, big = work(case(name.format(10 * frames)))
        print(
            f"{work.__name__}, {name.format(10 * frames)}, over a tenth of the frames: "
            f"{long / short:.1f} × the time, {big / small:.2f} × the memory ({big:.2f} GiB)"
        )


def detection():
    from skimage.feature import blob_log

    from napari_laueot.detection.frame import learn_habits
    from napari_laueot.detection.search import search
    from napari_laueot.detection.settings import Detection
    from napari_laueot.detection.values import Corrections

    folder, hole = (
        case("images projections=1 pixels=4000 grains=250"),
        Corrections(hole_radius_px=20 / 0.103),
    )
    path, found = folder / "back" / "back_0.tif", {}
    frame, true = (
        tifffile.imread(path),
        pd.read_csv(folder / "truth_spots.csv").query("detector == 'back'")[["row", "col"]],
    )
    habits = learn_habits([frame], Detection(), hole)
    ours = seconds(lambda: found.update(ours=search(frame, habits, Detection.threshold).pixel))
    # Told the spots' width, and at the best of four thresholds.
    theirs = {}
    for threshold in (5, 10, 20, 40):
        theirs[threshold] = seconds(
            lambda t=threshold: found.update({t: blob_log(frame.astype("f4"), 4, 6, 3, t)[:, :2]}),
            1,
        )
    quality = {
        key: (
            round(float((KDTree(pixel).query(true)[0] < 3).mean()), 3),
            round(float((KDTree(true).query(pixel)[0] < 3).mean()), 3),
        )
        for key, pixel in found.items()
    }
    best, read = (
        max(theirs, key=lambda key: sum(quality[key])),
        seconds(lambda: tifffile.imread(path)),
    )
    print(
        f"detection, 4000²: {ours:.2f} s, {theirs[best] / ours:.0f} × faster than "
        f"blob_log, {ours / read:.0f} × the time to read; "
        f"recall and precision {quality['ours']} against {quality[best]}"
    )


def first_and_warm_s(name):
    """The medians of three tries, each from an empty cache."""
    pairs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty:
            first, *later = (index(case(name), NUMBA_CACHE_DIR=empty) for _ in range(3))
        if "Compiling" not in first[0]:
            sys.exit("The first run did not say that it compiles")
        pairs.append((first[1], min(run[1] for run in later)))
    return np.median(pairs, 0)


def cold():
    times = {name: first_and_warm_s(name) for name in ("paper-table", "images")}
    for name, (first, warm) in times.items():
        print(
            f"first run, {name}: says that it compiles, and adds {first - warm:.1f} s, "
            f"{(first - warm) / times['paper-table'][1]:.2f} × a paper-table run"
        )
    print(f"laueot --help: {min(call(LAUEOT, '--help')[1] for _ in range(3)):.2f} s")


def refit():
    run = Run.create(
        case("paper-table grains=250") / "experiment.yaml", WORK / "run.zarr", overwrite=True
    ).index()
    run.mark_outliers(range(0, 5000, 7))
    ours = seconds(run.refit)
    print(
        f"refit, 250 grains: {ours:.2f} s, "
        f"{ours / yardstick_s('paper-table grains=250'):.2f} × the yardstick"
    )


def viewer():
    from front_ends import beside_bare_layers

    beside_bare_layers()


def browser():
    from front_ends import browser_beside_napari

    browser_beside_napari()


BENCHMARKS = {
    each.__name__: each
    for each in (
        rows,
        start_up,
        refit,
        scaling,
        detection,
        cold,
        viewer,
        browser,
        real,
        scan,
        large_raster,
        frames,
        watch,
        large,
        huge,
    )
}
for chosen in sys.argv[2:] or BENCHMARKS:
    BENCHMARKS[chosen]()
    sys.stdout.flush()
