"""accuracy.py JUDGE [SEED]: index every case with default options, and print the judge's scores."""

import sys

from judge import WORK, case, scored
from napari_laueot import Run
from samples import table

CASES = [
    *(
        (name, {})
        for name in (
            "paper-a",
            "paper-b",
            "paper-outliers",
            "paper-table",
            "paper-noisy",
            "paper-a grains=2",
            "noise-only",
            "hexagonal",
            "monoclinic",
            "two-phase",
            "twins",
            "textured",
            "ruby",
            "as-measured",
            "images",
            "cone",
            "cylinder",
            "rough",
            "miscalibrated",
            "unequal",
            "quartz",
            "paper-a grains=200 shuffled",
        )
    ),
    ("paper-a grains=10", {"search": "sobol", "starts": 5000}),
    *(
        (("paper-outliers grains=100"), {"transport": name})
        for name in ("outlier", "fixed", "partial", "unbalanced")
    ),
    *((name, {}) for name in ("ge-image", "fega-grain", "gan-on-si", "uo2", "sic-strained")),
]
ERRORS = ("orientation_deg", "position_mm", "misassigned")
UNEQUAL = ("as-measured", "images", "unequal", "quartz")

rows = []
for name, settings in CASES:
    folder = case(name, int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    run = Run.create(folder / "experiment.yaml", WORK / "run.zarr", overwrite=True).index(
        **settings
    )
    result = scored(folder, run)
    errors = [
        (f"{result[key]:.4f}" if key in result else "")
        + (f" ({result[f'{key}/limit']:.2f}×)" if f"{key}/limit" in result else "")
        for key in ERRORS
    ]
    more = [f"{key} {value}" for key, value in settings.items()]
    more += [f"volume error {result['volume_error']:.3f}"] if name in UNEQUAL else []
    if run.frames:
        more += [
            f"{key[5:]} {result[key]:.3f}"
            for key in ("spot_recall", "spot_precision", "spot_error_px")
        ]
    rows.append(
        (name, f"{result['found']} of {result['true']}", result["extra"], *errors, ", ".join(more))
    )
    print(*rows[-1], file=sys.stderr)
print(
    table(["case", "found", "extra", "orientation (°)", "position (mm)", "misassigned", ""], rows)
)
