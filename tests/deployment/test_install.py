"""The demos as installed by make, from a wheel and from a git URL; and a study on the oldest dependencies."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version
from servers import prefect_environment
from synthetic import HAZARD, assert_same_results

from ppgasp_core.formats.geopackage import write_geopackage

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def run(*command, **more):
    result = subprocess.run(command, capture_output=True, text=True, **more)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def checkout(tmp_path):
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "ppgasp-demo", "*.out", "build")
    return shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)


def test_a_study_on_the_lower_bounds(tmp_path, checkout, project):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {name: lines for name, lines in declared["optional-dependencies"].items() if name != "test"}
    lines = [line for group in (declared["dependencies"], *extras.values()) for line in group]
    bounds = {
        canonicalize_name(need.name): Version(bound.version)
        for need in map(Requirement, lines)
        for bound in need.specifier
        if bound.operator == ">="
    }
    uv, python = [sys.executable, "-m", "uv", "--no-cache"], tmp_path / "env/bin/python"
    run(*uv, "venv", "--python", sys.executable, tmp_path / "env")
    # Named again, since "direct" means those on the command line.
    target = f"{checkout}[{','.join(extras)}]"
    run(*uv, "pip", "install", "--python", python, "--resolution", "lowest-direct", target, *lines)
    installed = json.loads(run(*uv, "pip", "list", "--python", python, "--format", "json"))
    found = {entry["name"]: Version(entry["version"]) for entry in installed if entry["name"] in bounds}
    assert (found, len(found)) == (bounds, len(lines))
    # Some wheels of h5py stop those of netCDF4 from writing, if they are loaded first.
    uses = "import h5py, dask_jobqueue, openpyxl, pyogrio, rdata, s3fs, xarray"
    uses += "; xarray.load_dataset('test.nc').to_netcdf('b.nc')"
    run(python, "-c", uses, cwd=project.folder)

    tables = {"hazard": HAZARD | {"years": [1], "thresholds": [1], "levels": []}, "model": {"form": "product"}}
    project.write_full(cluster={"kind": "local", "workers": 1}, **tables)
    environment = prefect_environment(tmp_path / "home")
    assert "report.html" in run(tmp_path / "env/bin/ppgasp", "run", project.study, env=environment, timeout=600)
    project.write_full(**tables).run("predict", workdir=tmp_path / "plain")
    assert_same_results(project.out, tmp_path / "plain", ["predictions"])
    shutil.rmtree(tmp_path / "env")


def test_the_plain_install_runs_the_tsunami_demo_and_names_the_extra_for_a_geopackage(checkout):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "PYTHONPATH"))}
    assert "GB of disk" in run("make", ".venv/installed", f"PYTHON={sys.executable}", cwd=checkout, env=environment)
    tools, study = checkout / ".venv/bin", checkout / "tsunami/study.toml"
    installed = set(run(tools / "pip", "freeze").lower().splitlines())
    pinned = set((ROOT / "constraints.txt").read_text().lower().splitlines())
    assert {line.split("==")[0] for line in installed - pinned}.isdisjoint(line.split("==")[0] for line in pinned)

    run(tools / "ppgasp", "demo", "tsunami", "--direct", "--out", study.parent, env=environment, timeout=600)
    assert [path.suffix for path in study.parent.glob("exposure/*")] == [".csv"]
    point, names = shapely.to_wkb(shapely.points([[0, 0]])), {"name": np.array(["a"], object)}
    write_geopackage(str(study.parent / "homes.gpkg"), point, None, names, {"people": np.ones(1)})
    study.write_text(study.read_text().replace("made-up-buildings.csv", "homes.gpkg"))
    result = subprocess.run([tools / "ppgasp", "check", study], env=environment, capture_output=True, text=True)
    assert result.returncode == 2
    assert 'pip install ".[gis]"' in result.stderr
    shutil.rmtree(checkout / ".venv")


@pytest.mark.parametrize(("source", "options"), [("wheel", []), ("git", ["--direct"])])
def test_demo(tmp_path, checkout, source, options):
    python = tmp_path / "env/bin/python"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", cwd=checkout)
        (target,) = checkout.glob("dist/*.whl")
        assert (
            3e6
            < sum(entry.file_size for entry in zipfile.ZipFile(target).infolist() if "/demo/" in entry.filename)
            < 5e6
        )
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
        ):
            run("git", *command, cwd=checkout)
        target = f"git+{checkout.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    # The dependencies are borrowed. A path added this way does not bring the editable ppgasp along.
    (next(tmp_path.glob("env/lib/*/site-packages")) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (empty := tmp_path / "empty").mkdir()
    assert str(tmp_path / "env") in run(python, "-c", "import ppgasp_core; print(ppgasp_core.__file__)", cwd=empty)
    out = run(
        tmp_path / "env/bin/ppgasp",
        "demo",
        *options,
        cwd=empty,
        env=prefect_environment(tmp_path / "home"),
        timeout=600,
    )

    results = empty / "ppgasp-demo"
    assert f"Open {results}/report.html" in out
    assert "illustration" in (results / "report.html").read_text()
    assert json.loads((results / "validation.json").read_text())["rmse"] < 0.06
    chance = xr.open_zarr(results / "hazard.zarr", consolidated=False)["probability"].sel(years=2.5, threshold=1)
    at_summit, below_it, far_away = (
        chance.sel(x=x, y=y, method="nearest").load()
        for x, y in ((645182, 2158077), (645182, 2157200), (639000, 2151000))
    )
    assert at_summit.isnull()
    assert below_it > 0.99
    assert far_away == 0
