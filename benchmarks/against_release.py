"""Times this checkout against an earlier commit, turn by turn, with the same Python and libraries."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import print_row
from flows_on_a_cone import MAPS, SCALE_HAZARD, product_rate, study_folder, write_study

ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Version:
    """A copy of the code, with its own caches and Prefect database."""

    home: Path

    @classmethod
    def of(cls, commit: str | None, home: Path) -> "Version":
        home.mkdir()
        if commit:
            archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
            subprocess.run(["tar", "-x", "-C", home, "ppgasp_core", "flows"], input=archive, check=True)
        for name in () if commit else ("ppgasp_core", "flows"):
            shutil.copytree(ROOT / name, home / name, ignore=shutil.ignore_patterns("__pycache__"))
        (home / "flows").rename(home / "ppgasp_flows")
        # As an installer leaves it.
        subprocess.run([sys.executable, "-m", "compileall", "-q", home], check=True)
        return cls(home)

    def run(self, *words: object) -> float:
        command, started = [sys.executable, "-m", "ppgasp_flows", *map(str, words)], time.perf_counter()
        variables = os.environ | {"PYTHONPATH": str(self.home), "PREFECT_HOME": str(self.home / "prefect")}
        done = subprocess.run(command, cwd=self.home, env=variables, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - started

    def read(self, name: str) -> dict:
        return json.loads((self.home / "out" / name).read_text())

    def anew(self, *words: object) -> tuple[float, float]:
        """The seconds of the whole command, and of its hazard stage."""
        shutil.rmtree(self.home / "out", ignore_errors=True)
        return self.run(*words), self.read("manifest.json")["stages"]["hazard"]["seconds"]


def in_turns(versions: list[Version], turns: int, measure: Callable[[Version], object]) -> np.ndarray:
    """Turns × versions × figures."""
    return np.array([[np.atleast_1d(measure(version)) for version in versions] for _ in range(turns)], float)


def show(name: str, seconds: np.ndarray, share: str | None = None) -> None:
    ratios = seconds[:, 1] / seconds[:, 0]
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) > 1 else None
    print_row(name, *np.median(seconds, axis=0).round(1), round(np.median(ratios), 2), spread, share)


def share_of_rate(new: Version, runs: int, seconds: np.ndarray) -> str:
    """The two products of all events, runs and varying cells, as if none were left out."""
    operations = 2 * 2 * runs * new.read("hazard.json")["samples"] * new.read("model.json")["varying_cells"]
    return f"{operations / np.median(seconds[:, 1]) / product_rate('float32', 2):.0%}"


def demo(versions: list[Version], turns: int) -> None:
    def direct(version: Version) -> tuple[float, float]:
        return version.anew("demo", "--direct", "--out", "out")

    def through_prefect(version: Version) -> tuple[float, float]:
        return version.anew("demo", "--out", "out")[0], version.run("demo", "--out", "out")

    show("The first `demo --direct`, which compiles", in_turns(versions, 1, direct)[..., 0])
    seconds = in_turns(versions, turns, direct)
    show("`demo --direct`", seconds[..., 0])
    show("Its hazard stage: Colima, 200 runs", seconds[..., 1], share_of_rate(versions[1], 200, seconds[..., 1]))
    show("The first `demo`, which makes Prefect's database", in_turns(versions, 1, through_prefect)[..., 0])
    seconds = in_turns(versions, turns, through_prefect)
    show("`demo` through Prefect", seconds[..., 0])
    show("The same with nothing stale", seconds[..., 1])


def _hazard_stage(versions: list[Version], turns: int, name: str, runs: int, hazard: str, *field: Any) -> None:
    with study_folder(runs, 2, *field) as folder:
        write_study(folder, hazard)
        words = "run", folder / "study.toml", "--direct", "--workdir", "out"
        seconds = in_turns(versions, turns, lambda version: version.anew(*words)[1])[..., 0]
    show(name, seconds, share_of_rate(versions[1], runs, seconds))


def scale(versions: list[Version], turns: int) -> None:
    _hazard_stage(versions, turns, "Hazard stage: 10⁷ cells, 50 runs", 50, SCALE_HAZARD, (3163, 3163), 0.62)


def paper_size(versions: list[Version], turns: int) -> None:
    """One turn, as it is long."""
    name = "Hazard stage: 23,040 cells, 2,048 runs, 100,000 events"
    _hazard_stage(versions, 1, name, 2048, f"{MAPS}samples = 100000", (160, 144), 1.0)


PARTS = {part.__name__: part for part in (demo, scale, paper_size)}

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--commit", default="7d946e7", help="by default version 0.1.0")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    print_row("Case", f"{options.commit} (s)", "Now (s)", "Ratio", "Its range", "Of the 32-bit rate", header=True)
    with tempfile.TemporaryDirectory(prefix="ppgasp-benchmark-") as folder:
        both = [Version.of(commit, Path(folder, name)) for commit, name in ((options.commit, "then"), (None, "now"))]
        for part in options.parts or PARTS:
            PARTS[part](both, options.turns)
