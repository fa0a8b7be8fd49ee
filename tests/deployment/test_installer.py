"""deploy/install.py, with stand-ins for uv and for `pip install` that note how they were called."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pip
import pytest

ROOT = Path(__file__).parents[2]
NOTE = """
import json, os, shutil, sys
with open(os.environ["CALLS"], "a") as stream:
    print(json.dumps([NAME, sys.argv[1:], dict(os.environ)]), file=stream)
if NAME in os.environ["FAILING"].split():
    sys.exit(1)
if NAME == "get-uv":
    shutil.copy(os.environ["STAND_IN"], os.path.dirname(sys.executable))
"""
PIP = f"""
import os, sys
if sys.argv[1] == "config":
    os.execv({sys.executable!r}, [{sys.executable!r}, {os.path.dirname(pip.__file__)!r}, *sys.argv[1:]])
NAME = "get-uv" if sys.argv[-1] == "uv" else "pip"
"""


@pytest.fixture
def install(tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    (next(tmp_path.glob("env/lib/*/site-packages")) / "pip.py").write_text(PIP + NOTE)
    (uv := tmp_path / "tools/uv").parent.mkdir()
    uv.write_text(f"#!{sys.executable}\nNAME = 'uv'{NOTE}")
    uv.chmod(0o755)

    def run(*extras, on_path=False, failing="", **variables):
        own = {"PATH": uv.parent if on_path else tmp_path, "CALLS": tmp_path / "calls", "STAND_IN": uv}
        environment = own | {"FAILING": failing, "PIP_CONFIG_FILE": os.devnull} | variables
        command = [tmp_path / "env/bin/python", ROOT / "deploy/install.py", *extras]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        calls = map(json.loads, (tmp_path / "calls").read_text().splitlines())
        return result, {name: (" ".join(arguments), given) for name, arguments, given in calls}

    return run


@pytest.mark.parametrize(
    ("case", "tried", "code"),
    [
        ({"on_path": True}, ["uv"], 0),
        ({}, ["get-uv", "uv"], 0),
        ({"failing": "get-uv"}, ["get-uv", "pip"], 0),
        ({"on_path": True, "failing": "uv pip"}, ["uv", "pip"], 1),
        ({"on_path": True, "PIP_NO_INDEX": "1"}, ["pip"], 0),
    ],
)
def test_uv_is_tried_and_then_pip(install, case, tried, code):
    result, calls = install("test", **case)
    assert (list(calls), result.returncode) == (tried, code)
    assert all("-c constraints.txt" in arguments for arguments, _ in calls.values())
    assert calls[tried[-1]][0].endswith("-e .[test]")
    assert "GB" in result.stdout


def test_uv_gets_the_settings_of_pip(install, tmp_path):
    (settings := tmp_path / "pip.conf").write_text(
        "[global]\nindex-url = file:///global\ncert = /site.pem\nconstraint = /site.txt\ntrusted-host = localhost\n"
        "[install]\nindex-url = file:///install\nfind-links = /unused\n"
        "extra-index-url =\n  file:///one\n  file:///two\n"
    )
    _, calls = install(on_path=True, PIP_CONFIG_FILE=settings, PIP_FIND_LINKS="/a /b", UV_INSECURE_HOST="127.0.0.1")
    arguments, given = calls["uv"]
    assert f"--python {tmp_path}/env/bin/python --compile-bytecode -c /site.txt -c constraints.txt" in arguments
    assert {name: value for name, value in given.items() if name.startswith(("UV_", "SSL_"))} == {
        "UV_INDEX_URL": "file:///install",
        "UV_EXTRA_INDEX_URL": "file:///one file:///two",
        "UV_INDEX_STRATEGY": "unsafe-best-match",
        "UV_FIND_LINKS": "/a,/b",
        "UV_INSECURE_HOST": "127.0.0.1",
        "SSL_CERT_FILE": "/site.pem",
    }
