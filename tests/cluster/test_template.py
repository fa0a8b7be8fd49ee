"""Local workers that are forked from the command's template."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems spawn their workers")
SCRIPT = """
import json, sys
from ppgasp_core.cluster.template import template

def look():
    import os, sys, numpy, threadpoolctl
    blas = {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
    return {"variables": dict(os.environ), "blas": list(blas), "ahead": "matplotlib.figure" in sys.modules}

with template("ppgasp_core.study.in_template"):
    import psutil
    from ppgasp_core.cluster.settings import ClusterSettings
    from ppgasp_core.cluster.start import open_pool
    found = {}
    if sys.argv[1] == "work":
        with open_pool(ClusterSettings(workers=1, threads=2), "", "") as pool:
            (found,) = pool.gather([pool.submit(look)])
    found["template"] = [each.pid for each in psutil.Process().children() if "forkserver" in " ".join(each.cmdline())]
print(json.dumps(found | {"left": [pid for pid in found["template"] if psutil.pid_exists(pid)]}))
"""


def run(folder, what, **more):
    (folder / "elsewhere").mkdir()
    (script := folder / "elsewhere/script.py").write_text(SCRIPT)
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONSAFEPATH"} | {"PYTHONPATH": "ours"}
    done = subprocess.run(
        [sys.executable, script, what], cwd=folder, env=variables | more, capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, b"")
    return json.loads(done.stdout)


def test_workers_come_ready_with_the_commands_modules_variables_and_threads(tmp_path):
    (tmp_path / "numpy.py").write_text("open('imported', 'w')")
    found = run(tmp_path, "work")
    assert found["ahead"] and not (tmp_path / "imported").exists()
    variables = found["variables"]
    assert (variables["PYTHONPATH"], variables["OMP_NUM_THREADS"], found["blas"]) == ("ours", "2", [2])
    assert not {"PYTHONSAFEPATH", "PPGASP_REPLACED_VARIABLES"} & set(variables)


def test_a_command_that_needs_no_workers_stops_the_template(tmp_path):
    found = run(tmp_path, "nothing")
    assert (len(found["template"]), found["left"]) == (1, [])


def test_workers_start_though_the_temporary_folder_cannot_hold_the_templates_socket(tmp_path):
    (deep := tmp_path / ("x" * 110)).mkdir()
    assert run(tmp_path, "work", TMPDIR=str(deep))["blas"] == [2]
