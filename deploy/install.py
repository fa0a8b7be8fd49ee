"""Installs this checkout into the environment that runs this script: with uv, or with pip if that fails.

python deploy/install.py [EXTRA ...]
"""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip"]
CONSTRAINTS = ["-c", "constraints.txt"]
# uv reads none of pip's settings, and would go past a site's own index. URLs may hold passwords, so no flags.
FOR_UV = {
    "index-url": "UV_INDEX_URL",
    "extra-index-url": "UV_EXTRA_INDEX_URL",
    "find-links": "UV_FIND_LINKS",
    "trusted-host": "UV_INSECURE_HOST",
    "cert": "SSL_CERT_FILE",
    "client-cert": "SSL_CLIENT_CERT",
    "proxy": "ALL_PROXY",
}
# These limit what may be installed, and uv has no variable for them.
ONLY_PIP = ("no-index", "only-binary", "no-binary", "require-hashes", "uploaded-prior-to")


def say(text: str) -> None:
    print(f"==> {text}", flush=True)


def succeeds(command: list[str], environment: dict[str, str] | None = None) -> bool:
    try:
        return subprocess.run(command, cwd=ROOT, env=environment).returncode == 0
    except OSError as error:
        print(error, file=sys.stderr)
        return False


def pip_settings() -> dict[str, str]:
    """What `pip install` would take from its files and variables."""
    listed = subprocess.run([*PIP, "config", "list"], capture_output=True, text=True).stdout
    entries = [line.partition("=") for line in listed.splitlines()]
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")
        for key, _, value in entries
        if key.startswith(section)
    }


def uv_environment(settings: dict[str, str]) -> dict[str, str]:
    """Variables that are already set stand."""
    found = {name: settings[key] for key, name in FOR_UV.items() if settings.get(key)}
    for name, separator in (("UV_EXTRA_INDEX_URL", " "), ("UV_INSECURE_HOST", " "), ("UV_FIND_LINKS", ",")):
        if name in found:
            found[name] = separator.join(found[name].split())
    if "UV_EXTRA_INDEX_URL" in found:
        # As pip does. uv would stop at the first index that has any version of a package.
        found["UV_INDEX_STRATEGY"] = "unsafe-best-match"
    return found | dict(os.environ)


def find_uv() -> str | None:
    own = os.path.dirname(sys.executable)
    if found := shutil.which("uv") or shutil.which("uv", path=own):
        return found
    say("Getting uv, a faster installer (20 MB).")
    # Without a wheel, pip would compile it.
    succeeds([*PIP, "install", "--quiet", "--disable-pip-version-check", "--only-binary", "uv", *CONSTRAINTS, "uv"])
    return shutil.which("uv", path=own)


def with_uv(wanted: list[str]) -> bool:
    settings = pip_settings()
    if limits := [key for key in ONLY_PIP if key in settings]:
        say(f"pip is set up with {limits[0]}, which uv would ignore.")
        return False
    if not (uv := find_uv()):
        return False
    say("Installing with uv, then compiling to bytecode: about a minute.")
    constraints = [word for path in settings.get("constraint", "").split() for word in ("-c", path)]
    # Or else the first study would compile, in each of its processes; and every study, where Python writes no bytecode.
    command = [uv, "pip", "install", "--python", sys.executable, "--compile-bytecode", *constraints, *wanted]
    return succeeds(command, uv_environment(settings))


def main(extras: list[str]) -> int:
    what, size = ("ppgasp, all its extras and the test tools", 1.7) if "test" in extras else ("ppgasp", 1.3)
    say(f"Installing {what} into {sys.prefix}, with NumPy, SciPy, Numba, Dask, GDAL and Prefect.")
    say(f"This is done once, and takes about {size} GB of disk.")
    wanted = [*CONSTRAINTS, "-e", f".[{','.join(extras)}]" if extras else "."]
    if not with_uv(wanted):
        say("Installing with pip in place of uv: a few minutes, the last of them without output.")
        if not succeeds([*PIP, "install", *wanted]):
            return 1
    # No installer compiles the checkout itself.
    succeeds([sys.executable, "-m", "compileall", "-q", "ppgasp_core", "flows"])
    say("Installed.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
