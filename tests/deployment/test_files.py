"""What can be checked of the set-ups that cannot run here."""

import os
import shutil
import subprocess
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from packaging.requirements import Requirement

from ppgasp_core.cluster.jobs import queue_options
from ppgasp_core.cluster.settings import ClusterSettings

ROOT = Path(__file__).parents[2]


def load(name):
    return list(yaml.safe_load_all((ROOT / "deploy" / name).read_text()))


def test_job_scripts_of_the_slurm_profile_and_of_pbs(tmp_path):
    profile = tomllib.loads((ROOT / "deploy/slurm.toml").read_text())["cluster"] | {"interface": None, "queue": "long"}
    for job, kind, lines in (
        (SLURMJob, "slurm", ["#SBATCH -p long", "-t 02:00:00"]),
        (PBSJob, "pbs", ["#PBS -q long", "ncpus=1:mem=3814mb"]),
    ):
        script = job(
            "tcp://127.0.0.1:1", **queue_options(ClusterSettings(**profile | {"kind": kind}), str(tmp_path))
        ).job_script()
        assert all(line in script for line in [*lines, "--host 127.0.0.1", "MEMORY__PAUSE=False"]), script


def test_dask_commands_parse_with_dasks_own_options():
    from distributed.cli import dask_scheduler, dask_worker

    pods = [part["spec"]["containers"][0]["args"] for part in load("kubernetes.yaml")[0]["spec"].values()]
    services = [service["command"] for service in load("compose.yaml")[0]["services"].values()]
    commands = [command for command in pods + services if command[0] == "dask"]
    assert len(commands) == 4
    for _, name, *arguments in commands:
        {"scheduler": dask_scheduler, "worker": dask_worker}[name].main.make_context(name, arguments)


def test_compose_publishes_only_the_ui_on_loopback_and_behind_auth():
    services = load("compose.yaml")[0]["services"]
    assert [port for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1:4200:4200"]
    assert ":?" in services["prefect-server"]["environment"]["PREFECT_SERVER_API_AUTH_STRING"]


def test_compose_builds_its_image_once():
    services = load("compose.yaml")[0]["services"].values()
    assert {service["image"] for service in services} == {"ppgasp"}
    assert sum("build" in service for service in services) == 1


def test_compose_accepts_the_file():
    if not shutil.which("docker") or subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        pytest.skip("the Docker Compose client is not installed")
    environment = os.environ | {"PPGASP_AUTH": "a:b", "STUDY_FOLDER": "/study"}
    subprocess.run(
        ["docker", "compose", "-f", ROOT / "deploy/compose.yaml", "config", "--quiet"], env=environment, check=True
    )


def test_each_dependency_is_bounded_around_the_version_that_the_tests_run():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for name, lines in project["optional-dependencies"].items() if name != "test" for line in lines]
    for need in map(Requirement, project["dependencies"] + extras):
        assert {bound.operator for bound in need.specifier} == {">=", "<"}, need
        assert version(need.name) in need.specifier, need


def test_the_test_extra_has_all_the_others():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    names = {extra: {Requirement(line).name for line in lines} for extra, lines in extras.items()}
    assert set().union(*names.values()) == names["test"]


def test_the_image_copies_files_that_exist():
    copies = [
        line.split()[1:-1] for line in (ROOT / "deploy/Dockerfile").read_text().splitlines() if line.startswith("COPY")
    ]
    assert {"ppgasp_core", "flows", "pyproject.toml"} <= {
        name for names in copies for name in names if (ROOT / name).exists()
    }
    assert all((ROOT / name).exists() for names in copies for name in names)
