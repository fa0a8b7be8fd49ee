"""Real servers for the slow tests: all on loopback, each ended by its own process id."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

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


@contextlib.contextmanager
def forwarded(port, target):
    """Passes one port on to another. When it ends, so do its connections."""
    sockets = [socket.create_server((LOOPBACK, port))]

    def copy(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                sockets.extend(pair := (sockets[0].accept()[0], socket.create_connection((LOOPBACK, target))))
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=copy, args=ends, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    try:
        yield
    finally:
        for each in sockets:
            with contextlib.suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)


def kill_family(process):
    """As a power cut does: no member has the time to tell of another's end."""
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for end in (psutil.Process.suspend, psutil.Process.kill):
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                end(member)
    until(lambda: not any(map(alive, family)), 30)


SLURM_CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
SchedulerParameters=batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


@contextlib.contextmanager
def slurm_cluster(folder):
    """Gives the environment of its commands, and a function that runs one."""
    if not (shutil.which("slurmctld") and shutil.which("munged") and os.geteuid() == 0):
        pytest.skip("needs Slurm and munge, and root to start them")
    values = {
        "host": socket.gethostname().partition(".")[0],
        "ports": [free_port(), free_port()],
        "user": getpass.getuser(),
    }
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, **values))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = os.environ | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    munge = [
        f"--{option}={folder}/munge.{name}"
        for option, name in (("socket", "socket"), ("key-file", "key"), ("pid-file", "pid"), ("seed-file", "seed"))
    ]

    def ask(*command, **options):
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=400, **options
        ).stdout.strip()

    with contextlib.ExitStack() as stack:
        stack.enter_context(running(["munged", "--foreground", "--force", *munge], folder / "munge.log"))
        until((folder / "munge.socket").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(running([daemon, "-D"], folder / f"{daemon}.log", env=environment))
        until(lambda: ask("sinfo", "-h", "-p", "main", "-o", "%t") == "idle", 60)
        yield environment, ask
        ask("scancel", "--user", values["user"])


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
    def __init__(self, port, secret):
        self.origin, self.secret = f"http://{LOOPBACK}:{port}", secret
        self.client = httpx.Client(
            base_url=f"{self.origin}/api",
            auth=tuple(secret.split(":")),
            transport=Patient(),
            trust_env=False,
            timeout=60,
        )

    def environment(self, home, **more):
        """For another client of this server."""
        own = {"PREFECT_API_URL": f"{self.origin}/api", "PREFECT_API_AUTH_STRING": self.secret}
        return prefect_environment(home, **own | more)

    def post(self, path, **body):
        return self.client.post(path, json=body).raise_for_status().json()

    def deployment(self, name):
        return until(lambda: self.post("/deployments/filter", deployments={"name": {"any_": [name]}}))[0]["id"]

    def runs(self, deployment, *states):
        wanted = {"state": {"type": {"any_": states}}} if states else {}
        return self.post(
            "/flow_runs/filter", deployments={"id": {"any_": [deployment]}}, flow_runs=wanted, sort="START_TIME_ASC"
        )

    def start(self, deployment):
        return self.post(f"/deployments/{self.deployment(deployment)}/create_flow_run")["id"]

    def state(self, run):
        return self.client.get(f"/flow_runs/{run}").json()["state"]["type"]

    def ended(self, run):
        return until(lambda: (kind := self.state(run)) in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and kind)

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
