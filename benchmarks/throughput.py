"""Our use of the machine: against its matrix-product rate, with more workers, more samples and more runs."""

import json
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import print_row, timed
from flows_on_a_cone import MAPS, design, measure, predicted_memory, product_rate, study_folder, write_study

import ppgasp_core as pp


def _varying(folder: Path) -> int:
    return int(json.loads((folder / "out" / "model.json").read_text())["varying_cells"])


def paper_size() -> None:
    """2,048 runs of 23,040 cells and 100,000 events."""
    runs, samples, tests = 2048, 100_000, 128
    with study_folder(runs, tests, (160, 144), 1.0) as folder:
        write_study(folder, f"{MAPS}samples = {samples}")
        measure(folder, "ingest")
        single, double = product_rate("float32", 2), product_rate("float64", 2)
        predicted, run, cells = predicted_memory(folder), measure(folder, "run", "--direct"), _varying(folder)
        gap = _float32_gap(folder)
    # Means and local variances of the events; then, in 64 bits, their weights and each stage's own residuals.
    hazard = 2 * 2 * samples * runs * cells
    others = 2 * samples * runs**2 + 3 * 2 * runs**2 * cells + 2 * 2 * 2 * tests * runs * cells
    print_row("Paper's size", "Value", header=True)
    print_row("Matrix products, two processes (GFLOP/s, 32 and 64 bits)", f"{single / 1e9:.0f}, {double / 1e9:.0f}")
    print_row("Varying cells", cells)
    print_row("Hazard stage (s)", run.stages["hazard"])
    print_row("Its 32-bit products, as a share of the rate", f"{hazard / run.stages['hazard'] / single:.0%}")
    print_row("Study from runs.zarr (s)", run.seconds)
    print_row("The same, over the time of its products", run.seconds / (hazard / single + others / double))
    print_row("Worker's peak and its prediction (MB)", f"{run.worker_peak / 1e6:.0f}, {predicted / 1e6:.0f}")
    print_row("32-bit rounding over the emulator's error", gap)


def _float32_gap(folder: Path) -> float:
    from ppgasp_core.emulator.saving import load_model
    from ppgasp_core.emulator.tiles.in_stores import read_tile
    from ppgasp_core.store.fields import FieldStore

    model = load_model(store := FieldStore(str(folder / "out/model.zarr")))
    latent = model.transform.forward(read_tile(store, len(store.tiling) // 2)[:, ::8])
    weights = model.solver.weights(pd.read_csv(folder / "test.csv").to_numpy()[:, :3])[0]
    rounding = weights.astype("float32") @ latent.astype("float32") - weights @ latent
    return float(np.sqrt(np.mean(rounding**2) / np.mean(model.solver.residuals(latent) ** 2)))


def workers() -> None:
    """One worker on one core against two on two."""
    seconds, answers = {}, []
    with study_folder(50, 1, (1000, 1000), 1.0) as folder:
        design(40, 2, 0).to_csv(folder / "new.csv", index=False)
        for count in (1, 2):
            write_study(folder, "thresholds = [1]", count)
            study = folder / "study.toml"
            study.write_text(study.read_text().replace('[predict]\ndesign = "test', '[predict]\ndesign = "new'))
            seconds[count] = measure(folder, "run", "--direct", "--force", cores=set(range(count))).stages
            answers.append(xr.open_zarr(folder / "out/hazard.zarr", consolidated=False)["probability"].values)
    print_row("Two workers against one", "Times faster", header=True)
    for stage in ("predict", "hazard"):
        print_row(
            f"{stage} ({seconds[1][stage]:.1f} s, {seconds[2][stage]:.1f} s)", seconds[1][stage] / seconds[2][stage]
        )
    print_row("plain matrix products", product_rate("float32", 2) / product_rate("float32", 1))
    print(f"\nLargest difference between their maps: {np.abs(answers[0] - answers[1]).max():.1e}")


def samples() -> None:
    """Peak memory against the number of events."""
    print_row("Events", "Worker MB", "Client MB", header=True)
    with study_folder(50, 1, (50, 50), 1.0) as folder:
        for count in (10_000, 10_000, 1_000_000):
            write_study(folder, f"{MAPS}samples = {count}")
            compiled, run = (folder / "out").exists(), measure(folder, "hazard", "--force")
            if compiled:
                print_row(f"{count:,}", round(run.worker_peak / 1e6), round(run.client_peak / 1e6))


def ingest() -> None:
    """Time against the number of runs, and a run larger than a worker."""
    print_row("Runs of 14,336 cells", "Ingest seconds", "Milliseconds a run", header=True)
    for runs in (200, 2000):
        with study_folder(runs, 1, (128, 112), 1.0) as folder:
            write_study(folder, MAPS)
            study = folder / "study.toml"
            study.write_text(study.read_text() + 'kind = "inline"\n')
            pp.run_study(study, "ingest")
            seconds = timed(lambda study=study: pp.run_study(study, "ingest", force=True))[0]  # type: ignore[misc]
        print_row(runs, seconds, 1000 * seconds / runs)


def scheduler() -> None:
    """As many tasks as an ingest can have, which do nothing."""
    import psutil

    from ppgasp_core.cluster.settings import ClusterSettings
    from ppgasp_core.cluster.start import open_pool
    from ppgasp_core.store.cuts import MOST_RUN_SHARDS

    tiles, most, memory = MOST_RUN_SHARDS, 0, []
    with open_pool(ClusterSettings(workers=2), "", "") as pool:

        def run() -> None:
            nonlocal most
            for _ in pool.map(abs, range(tiles)):
                most = max(most, len(pool.client.cluster.scheduler.tasks))  # type: ignore[attr-defined]
                memory.append(psutil.Process().memory_info().rss / 1e6)

        seconds = timed(run)[0]
    print_row(
        "Tasks",
        "Most tasks on the scheduler",
        "Its MB after a tenth and at the end",
        "Milliseconds a task",
        header=True,
    )
    print_row(tiles, most, f"{memory[tiles // 10]:.0f}, {memory[-1]:.0f}", 1000 * seconds / tiles)


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part for part in (paper_size, workers, samples, ingest, scheduler)
}

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
