"""Install the project afresh and index the sample: `try-versions.py lowest|newest FOLDER`.

"lowest" takes each dependency at the lower bound in pyproject.toml. torch is gigabytes to download,
so it is the one that this Python already has, or else that of constraints.txt.
"""

from __future__ import annotations

import csv
import re
import subprocess
import sys
import tomllib
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parent.parent


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    bounds = (re.match(r"([\w-]+).*?>=([\d.]+)", each) for each in project["dependencies"])
    return [f"{each[1]}=={each[2]}" for each in bounds if each and each[1] != "torch"]


def rows_in(path: Path) -> int:
    with path.open() as file:
        return len(list(csv.DictReader(file)))


def main(which: str, folder: Path) -> None:
    has_torch = find_spec("torch") is not None
    venv.create(folder, system_site_packages=has_torch, clear=True, symlinks=True, with_pip=True)
    pins = lowest_versions() if which == "lowest" else []
    pins += [] if has_torch else (ROOT / "constraints.txt").read_text().split()
    run, grains, laueot = folder / "run.zarr", folder / "grains.csv", folder / "bin" / "laueot"
    for command in (
        [folder / "bin" / "python", "-m", "pip", "install", "--quiet", ROOT, *pins],
        [laueot, "index", ROOT / "sample_data" / "experiment.yaml", "-o", run],
        [laueot, "export", run, "--grains", grains, "--spots", folder / "spots.csv"],
        [laueot, "report", run, "-o", folder / "report.html"],
    ):
        subprocess.run(command, check=True)
    found, true = rows_in(grains), rows_in(ROOT / "sample_data" / "true_grains.csv")
    print(f"The {which} versions on Python {sys.version.split()[0]}: {found} grains of {true}.")
    sys.exit(found != true)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
