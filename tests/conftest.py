import os

os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["DO_NOT_TRACK"] = "1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Tests run side by side, a core each.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from s3 import bucket, moto, proxy  # noqa: F401
from synthetic import Project

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return folder


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(scope="session")
def colima():
    """The bundled runs: x, y, x_test, y_test and the mask."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    from ppgasp_core import demo

    folder = Path(demo.__file__).parent
    x, x_test = (pd.read_csv(folder / f"{part}.csv").drop(columns="internal_friction") for part in ("train", "test"))
    y, y_test = (xr.load_dataarray(folder / f"{part}.nc") for part in ("train", "test"))
    return x, y, x_test, y_test, np.loadtxt(folder / "mask.asc", skiprows=7)[::-1] > 0
