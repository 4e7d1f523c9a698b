"""paper.py FOLDER [--quick]: rerun the paper's six experiments, and write FOLDER/paper.md."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from greedy_forward import greedy_forward_fit
from laueot import Phase, Settings, index, refit, simulate
from laueot.matching.scene import Scene
from laueot.model.geometry import first_poles
from laueot.refine.graph import neighbour_graph
from laueot.runtime.progress import silent
from laueot.runtime.workers import thread_count, thread_map
from laueot.search.candidates import Matcher, as_grains
from laueot.search.sobol import STARTS_AT_ONCE, anneal_singly, sobol_search
from samples import SAMPLE_A, SAMPLE_B, instrument, score, table

FOLDER, QUICK = Path(sys.argv[1]), "--quick" in sys.argv
COUNTS = (10, 30) if QUICK else (10, 100, 200, 500, 700, 1000)
NOISES_DEG = (0.036, 0.143, 0.251)
BUDGET_S = 1 if QUICK else 40
MEASURES = {
    "misassigned": "share of spots misassigned",
    "orientation_deg": "orientation error (°)",
    "position_mm": "position error (mm)",
}


def without_intensities(truth):
    """The paper goes by positions alone."""
    return replace(truth, spots=replace(truth.spots, intensity=np.full(len(truth.spots), np.nan)))


def sample(count, phase=SAMPLE_A, outliers=0.1, **changes):
    setup = instrument(phase, **changes)
    truth = simulate(setup, count, noise_deg=setup.noise_deg, outliers=outliers, seed=count)
    return setup, without_intensities(truth)


def timed_index(setup, truth):
    start = time.perf_counter()
    solution = index(setup, truth.spots)
    return (
        solution,
        time.perf_counter() - start,
        score(setup, truth, solution.grains, solution.matches.grain),
    )


def matcher_for(setup, truth):
    return Matcher(Scene(setup, truth.spots), first_poles(setup), np.radians(setup.noise_deg))


def figure(name, x_label, curves, measures=MEASURES, **scales):
    """`curves` maps labels to lists of (x, score)."""
    drawing = Figure(figsize=(max(3.7 * len(measures), 6), 3.3), layout="constrained")
    panels = drawing.subplots(1, len(measures), squeeze=False)[0]
    for axes, (key, words) in zip(panels, measures.items(), strict=True):
        for label, points in curves.items():
            axes.plot(
                [x for x, _ in points],
                [getattr(each, key) for _, each in points],
                ".-",
                label=label,
            )
        axes.set(xlabel=x_label, ylabel=words, ylim=(0, None), **scales)
    panels[0].legend(fontsize="small")
    drawing.savefig(FOLDER / "figures" / f"{name}.png", dpi=85)
    return f"![{x_label}](figures/{name}.png)"


def errors(each):
    return f"{each.misassigned:.1%}", f"{each.orientation_deg:.4f}", f"{each.position_mm:.3f}"


def accuracy():
    curves = {
        noise: [(count, timed_index(*sample(count, noise_deg=noise))[2]) for count in COUNTS]
        for noise in NOISES_DEG
    }
    said = {
        (500, 0.251): "up to 15% misassigned; every grain",
        (500, 0.036): "almost none misassigned; every grain",
    }
    said |= {
        (700, 0.251): "begins to fail",
        (1000, 0.251): "fails",
        (1000, 0.036): "at most 1 grain missing",
    }
    rows = [
        (count, noise, each.found, each.extra, *errors(each), said.get((count, noise), ""))
        for noise, points in curves.items()
        for count, each in points
    ]
    return [
        "## 1. Accuracy against grain count and noise",
        figure("accuracy", "grains", {f"σ = {noise}°": points for noise, points in curves.items()}),
        table(
            [
                "grains",
                "σ (°)",
                "found",
                "extra",
                "misassigned",
                "orientation (°)",
                "position (mm)",
                "the paper",
            ],
            rows,
        ),
    ]


def transports():
    grids = {
        "outlier": [None],
        "fixed": [0.02, 0.1, 0.4],
        "partial": [0.85, 0.92, 0.96],
        "unbalanced": [0.5, 2, 8],
    }
    shares, count = (0.1, 0.7) if QUICK else (0, 0.1, 0.3, 0.5, 0.7), 20 if QUICK else 200
    snapshot = {(name, value): [] for name, grid in grids.items() for value in grid}
    for share in shares:
        setup, truth = sample(count, outliers=share)
        start = single_fits(setup, truth, index(setup, truth.spots).grains)[0]
        for (name, value), points in snapshot.items():
            fit = refit(
                setup, truth.spots, start, Settings(transport=name, transport_parameter=value)
            )
            points.append((share, score(setup, truth, fit.grains, fit.matches.grain)))
    mean = {
        key: np.mean([each.misassigned for _, each in points]) for key, points in snapshot.items()
    }
    best = [min(((name, value) for value in grid), key=mean.get) for name, grid in grids.items()]
    ranking = ", ".join(name for name, _ in sorted(best, key=mean.get))
    rows = [
        (name, value or "learnt", f"{mean[name, value]:.1%}", *errors(snapshot[name, value][-1][1]))
        for name, value in best
    ]
    grid_words = "; ".join(
        f"{name} {', '.join(map(str, grid))}" for name, grid in grids.items() if grid[0]
    )
    return [
        "## 2. The transports against the outlier share",
        f"{count} grains. Each transport starts from the same single-grain fits, and has "
        "the `transport_parameter` "
        f"that misassigns least on average ({grid_words}). The paper finds its outlier "
        "model best, and the other two "
        f"slightly worse. `fixed` is that model as printed. Our order, best first: {ranking}.",
        figure(
            "transports",
            "spurious spots per true spot",
            {name: snapshot[name, value] for name, value in best},
        ),
        table(
            [
                "transport",
                "parameter",
                "mean misassigned",
                "misassigned at 70%",
                "orientation (°)",
                "position (mm)",
            ],
            rows,
        ),
    ]


def sobol_score(setup, truth, starts, budget_s=np.inf):
    """The starts tried within the budget, and the score of the candidates that pass f_out."""
    batches, end = [], time.perf_counter() + budget_s

    def recording(work, items, ahead=None):
        for outcome in thread_map(work, items):
            batches.append(len(outcome[0]))
            yield outcome
            if time.perf_counter() > end:
                return

    found = sobol_search(matcher_for(setup, truth), Settings(starts=starts), silent, recording)
    return sum(batches), score(setup, truth, as_grains(found))


def starts():
    ladder, rows, curves = (STARTS_AT_ONCE,) if QUICK else (500, 1500, 5000, 15000), [], {}
    for phase in (SAMPLE_A, SAMPLE_B):
        for count in (10,) if QUICK else (10, 100):
            setup, truth = sample(count, phase)
            points = [sobol_score(setup, truth, each) for each in ladder]
            solution, _, poles = timed_index(setup, truth)
            rows.append(
                (
                    phase.name,
                    count,
                    *(each.found for _, each in points),
                    f"{poles.found} in {solution.tries:,} tries",
                )
            )
            curves[f"{phase.name}, {count} grains"] = [
                (x, replace(each, found=each.found / count)) for x, each in points
            ]
    return [
        "## 3. Grains found against the number of starts",
        "True grains that have a candidate which passes the f_out filter. The paper runs "
        "5,000 starts for 10 grains, "
        "and 500 for each grain in general. A try of the pole search is one single-grain fit too.",
        figure("starts", "Sobol starts", curves, {"found": "share of grains found"}, xscale="log"),
        table(["sample", "grains", *(f"{each:,} starts" for each in ladder), "pole search"], rows),
    ]


def single_fits(setup, truth, grains):
    """Each grain annealed alone against all spots. Each model spot then takes its nearest spot
    within 3σ."""
    matcher, noise_rad = matcher_for(setup, truth), np.radians(setup.noise_deg)
    grains = anneal_singly(matcher, 2 * noise_rad, noise_rad, Settings(), grains)[0]
    graph = neighbour_graph(matcher.scene, matcher.poles, grains, 3 * noise_rad, neighbours=1)
    farthest_first, label = (graph.squares.argsort(descending=True), np.full(len(truth.spots), -1))
    label[matcher.scene.source[graph.edges.spot[farthest_first]]] = (
        graph.edges.model[farthest_first] // graph.shape[1]
    )
    return grains, label


def joint_against_single():
    count, rows = 30 if QUICK else 500, []
    for noise in NOISES_DEG:
        setup, truth = sample(count, noise_deg=noise)
        solution, _, joint = timed_index(setup, truth)
        single = score(setup, truth, *single_fits(setup, truth, solution.grains))
        changes = (f"{getattr(joint, key) / getattr(single, key) - 1:+.0%}" for key in MEASURES)
        rows.append(
            (
                noise,
                *(
                    f"{a} → {b} ({c})"
                    for a, b, c in zip(errors(single), errors(joint), changes, strict=True)
                ),
            )
        )
    return [
        "## 4. The joint fit against single-grain fits",
        f"{count} grains, from single-grain fits → the joint fit. The paper reports half "
        "the misassigned spots (−50%), "
        "and errors up to 25% lower.",
        table(["σ (°)", "misassigned", "orientation (°)", "position (mm)"], rows),
    ]


def time_to_solution():
    said = {
        200: ("200 in 8 min on an A100", "196 in 24 h"),
        500: ("500 in 30 min on an A100", "356 in 24 h"),
    }
    rows = []
    for count in (10,) if QUICK else (10, 200, 500):
        setup, truth = sample(count, frames=32)
        _, seconds, poles = timed_index(setup, truth)
        tried, sobol = sobol_score(setup, truth, 500 * count, BUDGET_S)
        greedy = score(setup, truth, greedy_forward_fit(setup, truth.spots, BUDGET_S))
        rows.append(
            (
                count,
                f"{poles.found} in {seconds:.1f} s",
                f"{sobol.found} from {tried:,} starts",
                greedy.found,
                *said.get(count, ("", "")),
            )
        )
    return [
        "## 5. Time to solution",
        f"Grains found at 32 projections. The two slow methods have {BUDGET_S} s each. "
        "The greedy forward fit is "
        "`benchmarks/greedy_forward.py`, our own compact version of the Laue3DNDT "
        "method, so it says nothing of that "
        "program's speed. The row of 10 grains is there to show what the slow methods can do.",
        table(
            [
                "grains",
                "pole search and joint fit",
                "Sobol search",
                "greedy forward fit",
                "the paper: LaueOT",
                "the paper: Laue3DNDT",
            ],
            rows,
        ),
    ]


def stand_ins():
    ruby, coniga = (
        Phase("ruby", "R-3c", (4.7606, 4.7606, 12.994, 90, 90, 120), 0.7),
        Phase("CoNiGa", "Pm-3m", (2.8657,) * 3 + (90,) * 3, 0.75),
    )
    fega, rows = Phase("FeGa", "Im-3m", (2.917,) * 3 + (90,) * 3, 0.62), []
    for phase, count, frames, step_deg, noise, forward_mm, shortest_A, size_mm, spots, matched in (
        (ruby, 1, 46, 8, 0.143, 168, 1.0, 6, 3512, 2852),
        (coniga, 13, 87, 4, 1.07, 125, 1.0, 4, 16822, 11883),
        (fega, 20 if QUICK else 251, 86, 4, 0.27, 125, 1.1, 3, 269181, 214471),
    ):
        setup = instrument(
            phase, frames, None, (165, forward_mm), (shortest_A, 5.0), size_mm, step_deg
        )
        truth = simulate(setup, count, noise_deg=noise, outliers=spots / matched - 1, missing=0.25)
        truth = without_intensities(truth)
        solution, seconds, each = timed_index(setup, truth)
        ours = f"{len(truth.spots):,} ({(solution.matches.grain >= 0).mean():.0%})"
        rows.append(
            (
                f"simulated {phase.name}",
                frames,
                noise,
                f"{each.found} of {count}",
                each.extra,
                ours,
                f"{spots:,} ({matched / spots:.0%})",
                f"{seconds:.1f}",
            )
        )
    return [
        "## 6. Simulated stand-ins for the measured samples",
        "**These are simulations, not the paper's measurements.** They have its groups, "
        "distances, bands, projections "
        "and grain counts, and its σ (for ruby, the fiducial one), which the solver is "
        "not told. A quarter of the spots "
        "is dropped, and spurious ones make up the paper's unmatched share.",
        table(
            [
                "sample",
                "projections",
                "σ (°)",
                "found",
                "extra",
                "spots (matched)",
                "the paper, measured",
                "seconds",
            ],
            rows,
        ),
    ]


(FOLDER / "figures").mkdir(parents=True, exist_ok=True)
timed_index(*sample(3))  # compiles
began, parts = time.perf_counter(), []
for experiment in (accuracy, transports, starts, joint_against_single, time_to_solution, stand_ins):
    parts += experiment()
    print(f"{experiment.__name__}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
head = [
    "# The paper's experiments, rerun",
    f"`make paper` writes this page, in {(time.perf_counter() - began) / 60:.0f} minutes "
    f"on {thread_count()} CPU cores. "
    'The paper is "Laue Indexing with Optimal Transport" (Kacprzak et al., arXiv:2404.06478). '
    "[The method](method.md#what-does-not-reproduce) discusses where the results differ.",
    "Unless a section says otherwise, the data are from our simulator at the paper's "
    "fiducial settings: sample A (Fm-3m), "
    "12 projections, σ = 0.143° and 10% outliers, in a box of 4 mm. Sample B is Pm-3m. A "
    "grain is found if it is within "
    "0.25° of a true one. Errors are medians, and a true spot that is called an outlier "
    "counts as misassigned.",
]
(FOLDER / "paper.md").write_text("\n\n".join(head + parts) + "\n", encoding="utf-8")
