"""The page with the settings of the detection and of the solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from laueot.model.settings import MStepName, Search, Settings, TransportName
from napari_laueot.detection.settings import POLARITIES
from napari_laueot.workbench import running
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Browse,
    Group,
    Page,
    Row,
    button,
    choice,
    file_button,
    line,
    number,
    row,
    text,
    tick,
    words,
)
from napari_laueot.workbench.pages.form import editing

CALIBRATIONS = {None: "as the data demand", True: "every detector too", False: "never"}
STRAINS = {None: "as the data demand", True: "always", False: "never"}


def _of(bench: Bench, part: str, name: str) -> tuple[Any, Callable[[Any], None]]:
    """The value and the action of a control for one of the "detection" or the "settings"."""
    keys = getattr(bench.session.draft.entries, part)
    return keys[name], editing(bench.session.draft, partial(keys.__setitem__, name))


def _detection(bench: Bench) -> tuple[list[Row], list[Row]]:
    """The plain rows, and those for experts."""
    of, experiment = partial(_of, bench, "detection"), bench.session.draft.entries.experiment
    plain = [
        row(
            "threshold (σ)",
            number(
                "threshold",
                "Lower finds fainter spots, and more false ones",
                *of("threshold"),
                least=2,
            ),
            tick(
                "preview",
                "preview",
                "Ring what these settings find on this frame",
                *bench.kept("preview"),
            ),
            button(
                "detect",
                "Detect",
                "Find the spots on all frames. Edits carry over by position",
                partial(running.detect, bench.session),
            ),
        ),
        line(words("found", bench.preview.words)),
    ]
    expert = [
        row(
            "spot width σ (px)",
            number(
                "spot width", "The standard deviation of a usual spot", *of("width_px"), "measure"
            ),
        ),
        row(
            "spots are",
            choice(
                "polarity", "Brighter or darker than the background", *of("polarity"), POLARITIES
            ),
        ),
        line(
            tick(
                "despike",
                "remove gamma hits and hot pixels",
                "Turn off if real spots are single pixels",
                *of("despike"),
            )
        ),
    ]
    return [r.only_if("spots" not in experiment) for r in plain], [
        r.only_if("spots" not in experiment) for r in expert
    ]


def _solver(bench: Bench) -> list[Row]:
    of = partial(_of, bench, "settings")
    (count, set_count), (device, set_device) = of("grain_count"), of("device")
    is_fixed = not isinstance(count, str)
    rule = "fixed" if is_fixed else count, lambda name: set_count(1 if name == "fixed" else name)
    return [
        row(
            "search",
            choice(
                "search by",
                "poles is fast; sobol is the paper's search",
                *of("search"),
                get_args(Search),
            ),
        ),
        row(
            "Sobol starts",
            number(
                "starts",
                "For each phase. The paper takes 500 for each grain",
                *of("starts"),
                least=1,
                is_whole=True,
            ),
        ).only_if(of("search")[0] == "sobol"),
        row(
            "transport",
            choice(
                "transport",
                "The E-step. outlier learns its terms from the data",
                *of("transport"),
                get_args(TransportName),
            ),
            number(
                "parameter",
                "Capacity (fixed), share matched (partial) or κ (unbalanced)",
                *of("transport_parameter"),
                "its parameter",
            ),
        ),
        row(
            "M-step",
            choice(
                "m step",
                "joint Gauss-Newton, or the paper's alternating updates",
                *of("m_step"),
                get_args(MStepName),
            ),
        ),
        row(
            "grain count",
            choice(
                "count rule",
                "auto keeps the significant grains; elbow is the paper's rule",
                *rule,
                ["auto", "elbow", "fixed"],
            ),
            number(
                "fixed count",
                "The number of grains",
                count if is_fixed else None,
                set_count,
                is_whole=True,
            ).only_if(is_fixed),
        ),
        row(
            "seed",
            number("seed", "The same seed gives the same result", *of("seed"), is_whole=True),
        ),
        row(
            "device",
            text(
                "device",
                "Where torch works: cpu or cuda",
                device,
                lambda name: set_device(name or Settings.device),
                "cpu",
            ),
        ),
    ]


def page(bench: Bench) -> Page:
    session, of, (plain, expert) = bench.session, partial(_of, bench, "settings"), _detection(bench)
    fitting = [
        line(
            words(
                "untuned",
                "Press Index, below. The noise and the number of grains come from the data.",
            )
        ),
        row(
            "calibrate",
            choice(
                "calibration",
                "Refine the detectors, the stage and the cell with the grains",
                *of("calibrate"),
                CALIBRATIONS,
            ),
        ),
        row(
            "strain",
            choice(
                "strain",
                "Refine each grain's deviatoric strain, where its spots determine it",
                *of("strain"),
                STRAINS,
            ),
        ),
        line(
            button(
                "calibrate",
                "Calibrate",
                "Refine the detectors on the present grains, and search again",
                partial(running.calibrate, session),
            ),
            file_button(
                "import grains",
                "Import grains…",
                "Fit the grains of a CSV or a LaueTools .fit file",
                Browse("open", "Grains (*.csv *.fit)"),
                partial(running.import_grains, session),
            ),
        ),
    ]
    return [
        Group(plain),
        Group(fitting),
        Group([*expert, *_solver(bench)], "Expert", is_open=False),
    ]
