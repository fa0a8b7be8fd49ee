"""The demo from an empty folder, installed from a wheel and from a git URL."""

import json
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
import xarray as xr
from servers import prefect_environment

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("source", "options"), [("wheel", []), ("git", ["--direct"])])
def test_demo(tmp_path, source, options):
    def run(*command, **more):
        result = subprocess.run(command, capture_output=True, text=True, **more)
        assert result.returncode == 0, result.stderr
        return result.stdout

    checkout, python = tmp_path / "checkout", tmp_path / "env/bin/python"
    shutil.copytree(
        ROOT,
        checkout,
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "ppgasp-demo", "*.out", "build"),
    )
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
