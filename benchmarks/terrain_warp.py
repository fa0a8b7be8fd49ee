"""Time and peak memory of `ppgasp terrain warp`, for one terrain of a smooth DEM with cells of 1 m."""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from common import print_row


def heights(rows: range, side: int) -> np.ndarray:
    return np.outer(300 * np.sin(np.array(rows) / 400), np.cos(np.arange(side) / 700)).astype("float32")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10_000, help="cells along each side")
    parser.add_argument("--spacing", type=float, default=100)
    options = parser.parse_args()
    side, spacing = options.side, options.spacing
    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_CACHEMAX=32 << 20):
        dem, place = Path(folder, "dem.tif"), rasterio.transform.from_origin(500_000, 2_000_000, 1, 1)
        profile = {"height": side, "width": side, "count": 1, "dtype": "float32", "crs": "EPSG:32613"}
        with rasterio.open(dem, "w", transform=place, **profile) as target:
            for top in range(0, side, 200):
                rows = range(top, min(top + 200, side))
                target.write(heights(rows, side), 1, window=((rows.start, rows.stop), (0, side)))
        flags = f"--count 1 --shift {0.3 * spacing} --spacing {spacing} --error 0.5".split()
        command = [sys.executable, "-m", "ppgasp_flows", "terrain", "warp", str(dem), "--out", folder, *flags]
        subprocess.run(command, check=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        with rasterio.open(Path(folder, "terrain-000.tif")) as written:
            rows = range(side // 2, side // 2 + 100)
            change = written.read(1, window=((rows.start, rows.stop), (0, side))) - heights(rows, side)
    print_row("Cells", "CPU seconds", "Peak MB", "Change of height, sd", header=True)
    print_row(f"{side**2:,}", used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6, float(change.std()))


if __name__ == "__main__":
    main()
