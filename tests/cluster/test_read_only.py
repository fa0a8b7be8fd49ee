"""A worker may have no folder that it can write, as in a read-only container."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ppgasp_core

SCRIPT = """
from ppgasp_core.hazard import counting, histograms
from ppgasp_core.surface import painting
print(counting.__file__, histograms._octaves(8.0))
"""


def test_loops_compile_with_no_folder_for_their_cache(tmp_path):
    package = tmp_path / "ppgasp_core"
    shutil.copytree(Path(ppgasp_core.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "*.nc"))
    # A file in each folder's place stops root too, as permissions would not.
    for path in (package / "hazard/__pycache__", package / "surface/__pycache__", tmp_path / "home"):
        path.touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout == f"{package}/hazard/counting.py 3.0\n", result.stderr
