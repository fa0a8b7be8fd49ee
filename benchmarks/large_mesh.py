"""A mesh of millions of faces, from a UGRID stack to a report and GeoTIFFs on two workers of 2 GB."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from common import arguments
from scipy.stats import qmc

STUDY = """
workdir = "out"
runs = { design = "design.csv", stack = "runs.nc", crs = "EPSG:32613" }
cluster = { workers = 2, memory = "2GB" }

[hazard]
rate = 1
years = [5]
thresholds = [0.5]
samples = 256
sites = { town = { x = 503000, y = 2004000 } }
inputs = { a = { distribution = "uniform", low = 0, high = 1 }, b = { distribution = "uniform", low = 0, high = 1 } }
"""


def write_runs(folder: Path, faces: int, runs: int) -> None:
    side = int(np.sqrt(faces / 2)) + 1
    u, v = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    x, y = 500_000 + 1e4 * (u + u * u) / 2, 2_000_000 + 1e4 * v + 800 * np.sin(5 * u)
    first = (np.arange(side - 1)[:, None] * side + np.arange(side - 1)).reshape(-1, 1).astype("int32")
    corners = np.vstack([first + np.int32([0, 1, side + 1]), first + np.int32([0, side + 1, side])])
    east, north = u[corners[:, 0]], v[corners[:, 0]]
    design = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(runs), columns=["a", "b"])
    design.to_csv(folder / "design.csv", index=False)
    with netCDF4.Dataset(folder / "runs.nc", "w") as file:
        for dim, size in (("run", runs), ("face", len(corners)), ("node", len(x)), ("corner", 3)):
            file.createDimension(dim, size)
        topology = {"node_coordinates": "node_x node_y", "face_node_connectivity": "face_nodes"}
        file.createVariable("mesh", "i4").setncatts({"cf_role": "mesh_topology", "topology_dimension": 2} | topology)
        file.createVariable("node_x", "f8", "node")[:], file.createVariable("node_y", "f8", "node")[:] = x, y
        file.createVariable("face_nodes", "i4", ("face", "corner"))[:] = corners
        depth = file.createVariable("depth", "f4", ("run", "face"))
        depth.setncatts({"mesh": "mesh", "location": "face", "units": "m"})
        for run, (a, b) in enumerate(design.to_numpy()):
            depth[run] = np.maximum(1 + 2 * a - 6 * east + 0.5 * b * np.sin(12 * north), 0)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--faces", type=int, default=5_000_000)
    parser.add_argument("--runs", type=int, default=24)
    parser.add_argument("--keep", type=Path, help="a folder to work in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = options.keep or Path(name)
        write_runs(folder, options.faces, options.runs)
        (folder / "study.toml").write_text(STUDY)
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "ppgasp_flows", "run", folder / "study.toml", "--direct"], check=True)
        seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        maps = xr.open_zarr(folder / "out" / "hazard.zarr", consolidated=False, chunks=None).squeeze()
        with rasterio.open(folder / "out" / "maps" / "probability_5y_above_0.5.tif") as tiff:
            columns, rows = ~tiff.transform * (maps["x"].values, maps["y"].values)
            gaps = tiff.read(1)[rows.astype(int), columns.astype(int)] - maps["probability"].values
            print(f"{len(gaps):,} faces in {seconds:.0f} s; the largest process took {peak / 1e3:.0f} MB.")
            print(f"{tiff.shape} pixels; at the faces' centres they differ by {gaps.min():.2g} to {gaps.max():.2g}.")
