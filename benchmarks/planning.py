"""Return levels and exposure: against the tsunami's test runs, and the cost of 100,000 buildings."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import shapely
import xarray as xr
from common import arguments, print_row, tsunami
from flows_on_a_cone import measure, study_folder, write_study

import ppgasp_core as pp

RATE, PERIODS, THRESHOLD, BUILDINGS = 0.1, [100, 475], 0.5, 100_000


def against_the_simulator(data: Path, runs: int) -> None:
    """The test runs are the events, and each land face has one person."""
    split, land = tsunami(data, runs), xr.load_dataset(data / "tsunami" / "train.nc")["ground"].values > 0.8
    weights = 10 ** (-1.5 * split.x_test["log10_height"].to_numpy())
    weights, truth = weights / weights.sum(), split.y_test[:, land]
    line = {"x": ("output", np.arange(land.sum(), dtype=float)), "y": ("output", np.zeros(land.sum()))}
    emulator = pp.fit(split.x, xr.DataArray(split.y[:, land], line, ("run", "output")))
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({name: values for name, (_, values) in line.items()}).to_csv(f"{folder}/people.csv", index=False)
        asked = {"years": 50, "thresholds": THRESHOLD, "return_periods": PERIODS}
        events = split.x_test.assign(weight=weights)
        maps = emulator.hazard(rate=RATE, inputs=events, exposure={"people": f"{folder}/people.csv"}, **asked)
    cells = []
    for years in PERIODS:
        true = np.quantile(truth, 1 - 1 / (RATE * years), axis=0, weights=weights, method="inverted_cdf")
        ours, low, high = (
            maps[f"return_level{end}"].sel(return_period=years).values for end in ("", "_lower", "_upper")
        )
        wet = (true > 0) | (ours > 0.01)
        held = np.mean(((low - 0.01 <= true) & (true <= high + 0.01))[wet])
        cells.append(f"{np.abs(ours - true)[wet].mean():.3f} of {true[wet].mean():.2f} m; {held:.0%} held")
    exposure = json.loads(maps.attrs["summary"])["exposure"]["people"]
    curve, hit = exposure["curves"][0], truth > THRESHOLD
    gap = np.abs(curve["event_probability"] - weights @ (hit.sum(axis=1)[:, None] > curve["amounts"])).max()
    expected = f"{exposure['expected'][0][0]:.1f} for {-np.expm1(-50 * RATE * weights @ hit).sum():.1f}"
    print_row(runs, *cells, expected, f"{gap:.3f}")


def cost() -> None:
    print_row("Exposure", "Hazard stage, s", "Times none", "Worker MB", "Client MB", header=True)
    with study_folder(50, 2, (1000, 1000), 0.45) as folder:
        east, north = np.random.default_rng(0).uniform([642_500, 2_152_500], [647_500, 2_157_500], (BUILDINGS, 2)).T
        pd.DataFrame({"x": east, "y": north}).to_csv(folder / "points.csv", index=False)
        boxes = shapely.to_wkb(shapely.box(east, north, east + 12, north + 9))
        pyogrio.raw.write(folder / "footprints.gpkg", boxes, [], [], geometry_type="Polygon", crs="EPSG:32613")
        first = None
        for file in ("", "points.csv", "footprints.gpkg"):
            write_study(folder, "thresholds = [0.5, 1, 2]\n" + f'exposure = {{ homes = "{file}" }}' * bool(file))
            found = measure(folder, "hazard")
            first = first or found.stages["hazard"]
            seconds = found.stages["hazard"]
            print_row(file or "none", seconds, seconds / first, found.worker_peak / 1e6, found.client_peak / 1e6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.StudyWarning)
    data = arguments(__doc__).parse_args().data
    print_row("Runs", *(f"{years}-year level" for years in PERIODS), "Exposed in 50 years", "Curve's gap", header=True)
    for count in (64, 256):
        against_the_simulator(data, count)
    cost()
