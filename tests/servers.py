"""Real servers for the slow tests: all on loopback, each ended by its own process id."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time

import httpx
import psutil
import pytest

LOOPBACK = "127.0.0.1"
PREFECT = [sys.executable, "-m", "prefect"]


def free_port():
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def until(condition, seconds=240, pause=0.3):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError, ConnectionError):
            if found := condition():
                return found
        time.sleep(pause)
    pytest.fail(f"still not so after {seconds} s")


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def running(command, log, **options):
    with open(log, "w") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options
        )
    try:
        yield process
    finally:
        family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(30)
        for member in [process, *family]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        print(f"--- {log}\n{log.read_text()[-3000:]}")


def prefect_environment(home, **more):
    own = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
    return own | {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false", "PATH": path} | more


class Patient(httpx.HTTPTransport):
    """The server answers 503 while its database is locked, and expects clients to ask again."""

    def handle_request(self, request):
        for _ in range(20):
            if (response := super().handle_request(request)).status_code != 503:
                break
            response.close()
            time.sleep(1)
        return response


class Api:
    def __init__(self, port):
        self.origin = f"http://{LOOPBACK}:{port}"
        self.client = httpx.Client(base_url=f"{self.origin}/api", transport=Patient(), trust_env=False, timeout=60)

    def post(self, path, **body):
        return self.client.post(path, json=body).raise_for_status().json()

    def deployment(self, name):
        return until(lambda: self.post("/deployments/filter", deployments={"name": {"any_": [name]}}))[0]["id"]

    def runs(self, deployment, *states):
        wanted = {"state": {"type": {"any_": states}}} if states else {}
        return self.post(
            "/flow_runs/filter", deployments={"id": {"any_": [deployment]}}, flow_runs=wanted, sort="START_TIME_ASC"
        )

    def ended(self, run):
        def state():
            kind = self.client.get(f"/flow_runs/{run}").json()["state"]["type"]
            return kind in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and kind

        return until(state)

    def log(self, run):
        return "\n".join(entry["message"] for entry in self.post("/logs/filter", logs={"flow_run_id": {"any_": [run]}}))

    def tasks(self, run):
        return self.post("/task_runs/filter", flow_runs={"id": {"any_": [run]}}, sort="EXPECTED_START_TIME_ASC")


@contextlib.contextmanager
def browser_page(allowed):
    """A Chromium page that may load nothing but addresses that start with `allowed`."""
    from playwright.sync_api import sync_playwright

    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        rules = f"--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE {LOOPBACK}"
        browser = playwright.chromium.launch(executable_path=chromium, args=[*quiet, rules])
        page = browser.new_page(viewport={"width": 1280, "height": 1000})
        page.route("**/*", lambda route: route.continue_() if route.request.url.startswith(allowed) else route.abort())
        page.set_default_timeout(45_000)
        yield page
        browser.close()
