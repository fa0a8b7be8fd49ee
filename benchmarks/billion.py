"""20 runs of 10^9 cells, 5% of them ever wet, from run files to GeoTIFFs and a report on two workers of 2 GB."""

import json
import os
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import rasterio
import zarr
from common import print_row
from flows_on_a_cone import flow, measure, predicted_memory, study_folder, write_study
from scipy.stats import qmc

REACH = 0.213
SAMPLED = 60


def on_disk(folder: Path) -> tuple[int, int]:
    """Files and bytes. Links to one file count as several files, but their bytes once."""
    found = [os.stat(Path(place, name)) for place, _, names in os.walk(folder) for name in names]
    return len(found), sum({each.st_ino: each.st_size for each in found}.values())


def map_error(folder: Path, side: int) -> float:
    """The GeoTIFF's mean distance from the simulator's own chance that one event exceeds 1, where either is above 0."""
    cells = np.linspace(0.33 * side, 0.67 * side, SAMPLED).astype(int)
    with rasterio.open(folder / "out/maps/event_probability_above_1.tif") as file:
        mapped = np.array([file.read(1, window=((row, row + 1), (0, side)))[0, cells] for row in cells])
    stored = zarr.open_array(folder / "out/hazard.zarr/event_probability", mode="r")
    np.testing.assert_array_equal(mapped[SAMPLED // 2], stored[0, cells[SAMPLED // 2]][cells])
    axis, events = np.linspace(-1, 1, side)[cells], qmc.Sobol(4, rng=0).random(1 << 14)
    volumes = 5.5 - np.log10(1 - events[:, 0] * (1 - 10 ** (-0.64 * 1.8))) / 0.64
    others = qmc.scale(events[:, 1:], [0, 12, -1], [360, 26, 1]).T
    runs = (
        dict(zip(("volume", "direction", "friction", "hidden"), row, strict=True))
        for row in zip(volumes, *others, strict=True)
    )
    true = sum(flow(run, axis, axis, REACH) > 1 for run in runs) / len(events)
    return float(np.abs(mapped - true)[(mapped > 0) | (true > 0)].mean())


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=31_623)
    side = parser.parse_args().side
    with study_folder(20, 2, (side, side), REACH) as folder:
        write_study(folder, "thresholds = [1]\nsamples = 1024")
        inputs, predicted = on_disk(folder)[1], predicted_memory(folder)
        run = measure(folder, "run", "--direct")
        print((folder / "log").read_text())
        model, (count, size) = json.loads((folder / "out/model.json").read_text()), on_disk(folder / "out")
        print_row("Figure", "Value", header=True)
        print_row("Cells", f"{side**2:,}, of which {model['varying_cells'] / side**2:.1%} vary")
        print_row("Seconds", f"{run.seconds:.0f}: " + ", ".join(f"{name} {s:.0f}" for name, s in run.stages.items()))
        peaks = (f"{size / 1e6:.0f}" for size in (run.client_peak, run.worker_peak, predicted))
        print_row("MB in the client, in a worker, and predicted", ", ".join(peaks))
        print_row("Run files", f"{inputs / 1e9:.1f} GB")
        print_row("Workdir", f"{size / 1e9:.1f} GB in {count:,} files")
        print_row("Mean error of the event probability", map_error(folder, side))
