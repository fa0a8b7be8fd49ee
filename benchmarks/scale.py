"""50 runs of 10^6 to 10^8 cells, from run files to a report, on two workers of 2 GB."""

import json
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import xarray as xr
from common import print_row
from flows_on_a_cone import SCALE_HAZARD, measure, predicted_memory, study_folder, write_study


def plot(cells: list[int], rows: list[tuple[float, float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    time, memory = figure.subplots(1, 2)
    seconds, client, worker = np.array(rows).T
    time.loglog(cells, seconds, "o-", label="whole study")
    time.loglog(cells, seconds[-1] * np.array(cells) / cells[-1], ":", color="grey", label="proportional")
    memory.semilogx(cells, worker / 1e6, "o-", label="a worker")
    memory.semilogx(cells, client / 1e6, "s-", label="the client")
    time.set(xlabel="Cells", ylabel="Seconds")
    memory.set(xlabel="Cells", ylabel="Peak memory (MB)", ylim=(0, 1000))
    for axes in (time, memory):
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[1000, 3163, 10_000])
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    stages = ("ingest", "fit", "validate", "predict", "hazard", "report")
    print_row(
        "Cells",
        "Varying",
        "Seconds",
        *stages,
        "Client MB",
        "Worker MB",
        "Predicted MB",
        "Explained",
        "Chance at the peak",
        header=True,
    )
    rows = []
    for side in options.sides:
        with study_folder(50, 2, (side, side), 0.62) as folder:
            write_study(folder, SCALE_HAZARD)
            predicted, run = predicted_memory(folder), measure(folder, "run", "--direct")
            model, scores = (
                json.loads((folder / "out" / f"{name}.json").read_text()) for name in ("model", "validation")
            )
            peak = float(
                xr.open_zarr(folder / "out/hazard.zarr", consolidated=False)["probability"][0, 0, side // 2, side // 2]
            )
        memory = (round(size / 1e6) for size in (run.client_peak, run.worker_peak, predicted))
        share = f"{model['varying_cells'] / side**2:.0%}"
        print_row(
            f"{side**2:,}",
            share,
            run.seconds,
            *(round(run.stages[stage], 1) for stage in stages),
            *memory,
            scores["variance_explained"],
            peak,
        )
        rows.append((run.seconds, run.client_peak, run.worker_peak))
    if options.plot:
        plot([side**2 for side in options.sides], rows, options.plot)
