"""A real Prefect server: its form, schedules, retries, cancellation and work pools."""

import os
import signal
import sqlite3
import subprocess
import threading
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path

import httpx
import psutil
import pytest
import yaml
from servers import (
    PREFECT,
    Api,
    alive,
    browser_page,
    forwarded,
    free_port,
    kill_family,
    prefect_environment,
    running,
    slurm_cluster,
    until,
)
from simulated import Simulated
from synthetic import COMMAND, HAZARD, Project

from ppgasp_core.store.workdir import Workdir

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("prefect")]
DEPLOY = Path(__file__).parents[2] / "deploy"
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": []}
ENDLESS = ONE_MAP | {"samples": 100_000_000}
SECRET = "user:dummy-password"


class Serving:
    """`ppgasp serve`, which a test may kill and start again."""

    def __init__(self, folder, port, projects, stack):
        self.folder, self.port, self.stack = folder, port, stack
        self.command = [*COMMAND, "serve", *(project.study for project in projects.values()), "--port", port]
        self.environment = prefect_environment(
            folder / "home", PREFECT_SERVER_API_AUTH_STRING=SECRET, SLURM_CONF=str(folder / "slurm.conf")
        )

    def start(self):
        log = self.folder / f"log-{len(list(self.folder.glob('log-*')))}"
        self.process = self.stack.enter_context(
            running(self.command, log, env=self.environment, start_new_session=True)
        )
        until(lambda: self.process.poll() is not None or "Ctrl-C" in log.read_text())
        assert f"Prefect UI: http://127.0.0.1:{self.port}" in log.read_text()

    def family(self):
        return {(own := psutil.Process(self.process.pid)), *own.children(recursive=True)}

    def server(self):
        (found,) = (process for process in self.family() if alive(process) and "server" in process.cmdline())
        return found


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    projects = {name: Project(folder / f"<b>{name}").write(name=name) for name in ("form", "broken", "long")}
    projects |= {name: Project(folder / name).write(name=name) for name in ("queued", "killed", "orphan")}
    projects["made"] = Simulated(folder / "made", runs=6, name="made")
    projects["form"].write(name="form", hazard=ONE_MAP)
    projects["broken"].file(3).unlink()
    projects["long"].write(name="long", hazard=ENDLESS, cluster={"kind": "local", "workers": 1})
    with ExitStack() as stack:
        (serving := Serving(folder, port, projects, stack)).start()
        yield Api(port, SECRET), projects, serving
        family = serving.family()
        # To its whole group, as a terminal sends Ctrl-C.
        os.killpg(serving.process.pid, signal.SIGTERM)
        assert serving.process.wait(60) == 0
        until(lambda: not any(map(alive, family)), 30)


def start_endless_run(api, deployment, project):
    run = api.start(deployment)
    until(
        lambda: (
            "hazard" in [task["name"] for task in api.tasks(run)] and list(project.out.glob(".ppgasp/drafts/hazard/*"))
        )
    )
    return run


def limit_on_the_server(api, deployment):
    """As ppgasp 0.3 deployed. The slot that a killed run holds is never freed."""
    api.client.patch(f"/deployments/{api.deployment(deployment)}", json={"concurrency_limit": 1}).raise_for_status()


def test_the_server_answers_only_to_its_auth_string(served):
    for auth in (None, ("user", "wrong")):
        assert httpx.post(f"{served[0].origin}/api/deployments/filter", auth=auth, trust_env=False).status_code == 401


def submit(page, **expected):
    """Again if the server is busy, as a user would. Gives the run."""
    for _ in range(5):
        with page.expect_response("**/create_flow_run") as created:
            page.get_by_role("button", name="Submit").click()
        if (answer := created.value).status != 503:
            break
    assert answer.ok, f"{answer.status}: {answer.text()}"
    assert {name: answer.json()["parameters"].get(name) for name in expected} == expected
    # The UI goes on to a tab of the deployment, which would cut short another page that is opened before.
    page.wait_for_url(lambda url: "tab=" in url)
    return answer.json()["id"]


def artifacts(api, run, *keys):
    found = {entry["key"]: entry["id"] for entry in api.post("/artifacts/filter", flow_runs={"id": {"any_": [run]}})}
    assert set(keys) <= set(found), api.log(run)
    return found


def await_picture(page, api, artifact):
    page.goto(f"{api.origin}/artifacts/artifact/{artifact}")
    page.wait_for_function("[...document.images].some(i => i.src.startsWith('data:image/png') && i.naturalWidth > 500)")


def test_a_run_from_the_form_shows_its_artifacts_and_keeps_earlier_results(served):
    api, projects, _ = served
    project, deployment = projects["form"], api.deployment("form")
    project.run()
    before = project.open("hazard")
    with browser_page(api.origin) as page:
        page.goto(api.origin)
        page.locator("input[type=password]").fill(SECRET)
        page.get_by_role("button", name="Login").click()
        page.locator("input[type=password]").wait_for(state="detached")
        page.goto(f"{api.origin}/deployments/deployment/{deployment}/run")
        page.get_by_role("button", name="Dismiss").click()
        page.get_by_role("button", name="float", exact=True).click()
        page.locator("form input[type=number]").fill("7")
        screenshot(page, "prefect-form.png", 390, 1000)
        with Workdir(str(project.out)).lock(lambda: None):
            # This run takes the study's turn and is held up. A scenario goes past it.
            run = submit(page, rate=7)
            until(lambda: api.state(run) != "SCHEDULED")
            page.goto(f"{api.origin}/deployments/deployment/{api.deployment('form-scenario')}/run")
            for field, value in enumerate(["2.5", "200"]):
                page.locator("form input[type=number]").nth(field).fill(value)
            scenario = submit(page, inputs={"size": 2.5, "angle": 200})
            assert api.ended(scenario) == "COMPLETED", api.log(scenario)
        assert list(project.out.glob("scenarios/size=2.5_angle=200_*/probability_above_1.tif"))
        await_picture(page, api, artifacts(api, scenario, "form-scenario-map")["form-scenario-map"])
        assert api.ended(run) == "COMPLETED"
        found = artifacts(api, run, "form-hazard-map", "form-scores")
        page.goto(f"{api.origin}/runs/flow-run/{run}")
        page.get_by_text("Artifacts", exact=True).filter(visible=True).first.click()
        page.locator(f"a[href*='{found['form-hazard-map']}']").first.wait_for()
        page.locator(f"a[href*='{found['form-scores']}']").first.click()
        page.get_by_role("cell", name="coverage_wet").wait_for()
        assert f"{project.out}/variations/rate-7" in page.inner_text("body")
        await_picture(page, api, found["form-hazard-map"])
        screenshot(page, "prefect-artifact.png", 0, 480)
    # Tasks and logs reach the server on their own ways, and may come after the run's end.
    until(lambda: len(api.tasks(run)) >= 5 and "fit: reused" in api.log(run))
    assert [task["name"] for task in api.tasks(run)] == ["ingest", "fit", "validate", "hazard", "report"]
    (variation,) = project.out.glob("variations/rate-7_*")
    assert project.open("hazard", variation).attrs["rate"] == 7
    assert project.open("hazard").identical(before)


def screenshot(page, name, top, bottom):
    if folder := os.environ.get("PPGASP_SCREENSHOTS"):
        page.screenshot(path=Path(folder, name), clip={"x": 260, "y": top, "width": 1020, "height": bottom - top})


def test_the_form_cannot_name_another_study_or_a_bad_value(served):
    api, projects, _ = served
    for parameters in ({"study": str(projects["broken"].study)}, {"rate": -1}, {"years": ["../x"]}):
        answer = api.client.post(
            f"/deployments/{api.deployment('form')}/create_flow_run", json={"parameters": parameters}
        )
        assert answer.status_code == 409, parameters
    scenario, inputs = f"/deployments/{api.deployment('form-scenario')}/create_flow_run", {"size": 2, "angle": 0}
    for parameters in ({"inputs": inputs, "study": str(projects["broken"].study)}, {"inputs": {"size": 2}}, {}):
        assert api.client.post(scenario, json={"parameters": parameters}).status_code == 409, parameters


def test_only_its_own_deployment_starts_the_simulator_and_cancelling_ends_it(served):
    api, made = served[0], served[1]["made"]
    assert not api.post("/deployments/filter", deployments={"name": {"any_": ["form-simulate"]}})
    deployment = api.deployment("made-simulate")
    assert list(api.client.get(f"/deployments/{deployment}").json()["parameter_openapi_schema"]["properties"]) == [
        "study"
    ]
    other = {"parameters": {"study": str(served[1]["form"].study)}}
    assert api.client.post(f"/deployments/{deployment}/create_flow_run", json=other).is_client_error

    made.behave({1: "fail", 3: "hold"})
    run = api.start("made-simulate")
    held = made.await_held(3)
    api.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert api.ended(run) == "CANCELLED"
    until(lambda: not any(map(alive, held)), 60)

    made.write(name="made", hazard=ONE_MAP, simulator={"most_runs": 6}).behave({1: "fail"})
    run = api.start("made-simulate")
    assert api.ended(run) == "COMPLETED", api.log(run)
    assert made.events("finish") == ["0", "2", "3", "4", "5"]
    shown = api.post("/artifacts/filter", flow_runs={"id": {"any_": [run]}})
    assert {entry["data"] for entry in shown if entry["type"] == "progress"} == {100}
    (curve,) = (entry for entry in shown if entry["key"] == "made-learning-curve")
    assert curve["data"].startswith("data:image/png") and "5 runs: map error" in curve["description"]
    (table,) = (entry["data"] for entry in shown if entry["key"] == "made-runs")
    assert "| 6 | 5 | 1 |" in table
    assert "the solver blew up" in table


def test_a_run_is_created_though_the_database_is_busy(served):
    api, _, serving = served
    # A client that does not ask again, as the UI does not. The run is not due, so nothing starts.
    address = f"{api.origin}/api/deployments/{api.deployment('form')}/create_flow_run"
    later = {
        "name": "busy",
        "state": {"type": "SCHEDULED", "state_details": {"scheduled_time": "2200-01-01T00:00:00Z"}},
    }
    with closing(sqlite3.connect(serving.folder / "home/prefect.db", 100, check_same_thread=False)) as database:
        database.execute("BEGIN IMMEDIATE")
        (release := threading.Timer(2, database.rollback)).start()
        answer = httpx.post(address, json=later, auth=tuple(SECRET.split(":")), trust_env=False, timeout=100)
        release.join()
    assert answer.status_code == 201, answer.text
    assert len(api.post("/flow_runs/filter", flow_runs={"name": {"any_": ["busy"]}})) == 1


def test_a_fault_in_the_input_fails_at_once(served):
    api = served[0]
    run = api.start("broken")
    assert api.ended(run) == "FAILED"
    (task,) = until(lambda: [task for task in api.tasks(run) if task["state"]["type"] == "FAILED"])
    assert (task["name"], task["run_count"]) == ("ingest", 1)
    assert "h.003: there is no such file" in task["state"]["message"]


def test_a_study_takes_its_runs_in_turn_and_cancelling_stops_the_workers(served):
    api, projects, serving = served
    usual = serving.family()
    run = start_endless_run(api, "long", projects["long"])
    family = serving.family() - usual
    assert any("spawn_main" in " ".join(process.cmdline()) for process in family)
    assert {c.laddr.ip for p in (*usual, *family) if alive(p) for c in p.net_connections() if c.status == "LISTEN"} == {
        "127.0.0.1"
    }
    waiting = api.start("long")
    assert api.ended(api.start("broken")) == "FAILED"
    assert api.state(waiting) == "SCHEDULED"
    api.client.delete(f"/flow_runs/{waiting}").raise_for_status()
    api.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert api.ended(run) == "CANCELLED"
    until(lambda: not any(map(alive, family)), 60)


def test_cancelling_ends_the_slurm_jobs(served):
    api, projects, serving = served
    # The node has room for one of the jobs. The other would stay queued if nobody ended it.
    cluster = {"kind": "slurm", "workers": 2, "job_options": {"job_cpu": 16}}
    project = projects["queued"].write(name="queued", hazard=ENDLESS, cluster=cluster)
    with slurm_cluster(serving.folder) as (_, ask):
        run = start_endless_run(api, "queued", project)
        assert sorted(ask("squeue", "-h", "-o", "%T").split()) == ["PENDING", "RUNNING"]
        api.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
        assert api.ended(run) == "CANCELLED"
        until(lambda: ask("squeue", "-h") == "", 60)
        assert "CANCELLED" in ask("squeue", "-h", "-t", "all", "-o", "%T")
    assert len(list(project.out.glob(".ppgasp/jobs/*.err"))) == 1


def test_runs_start_again_after_serve_is_killed_with_its_family(served):
    api, projects, serving = served
    project = projects["killed"].write(name="killed", hazard=ENDLESS)
    limit_on_the_server(api, "killed")
    dead = start_endless_run(api, "killed", project)
    kill_family(serving.process)
    project.write(name="killed")
    serving.start()
    assert api.ended(dead) == "CRASHED"
    assert [task["state"]["type"] for task in api.tasks(dead) if task["name"] == "hazard"] == ["CRASHED"]
    assert api.ended(api.start("killed")) == "COMPLETED"


def test_serve_killed_alone_frees_its_port_and_its_run_goes_on(served):
    api, projects, serving = served
    server, usual = serving.server(), serving.family()
    run = start_endless_run(api, "orphan", projects["orphan"].write(name="orphan", hazard=ENDLESS))
    orphans = serving.family() - usual
    try:
        serving.process.kill()
        until(lambda: not alive(server), 60)
        serving.start()
        assert api.ended(api.start("broken")) == "FAILED"
        assert api.state(run) == "RUNNING"
    finally:
        for process in filter(alive, [server, *orphans]):
            process.kill()
    assert api.ended(run) == "CRASHED"


def held_run(api, project, stack, *more, **environment):
    """Starts `ppgasp run`, whose stages wait until `stack` is closed. That ends `more` first."""
    for context in (Workdir(str(project.out)).lock(lambda: None), *more):
        stack.enter_context(context)
    log = project.folder / "log"
    return running([*COMMAND, "run", project.study], log, env=api.environment(project.folder / "home", **environment))


def test_stages_go_on_while_prefect_does_not_answer(served, project):
    api, server, log = served[0], served[2].server(), project.folder / "log"
    with ExitStack() as held, held_run(api, project, held) as process:
        until(lambda: "Waiting for another run" in log.read_text())
        server.suspend()
        try:
            held.close()
            until((project.out / "manifest.json").exists, 100)
        finally:
            server.resume()
        assert process.wait(120) == 0
    assert ": failed" not in log.read_text()


def test_a_run_ends_well_though_prefect_is_gone(served, project):
    api, port, log = served[0], free_port(), project.folder / "log"
    through = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api", "PREFECT_CLIENT_MAX_RETRIES": "1"}
    with ExitStack() as held, held_run(api, project, held, forwarded(port, served[2].port), **through) as process:
        until(lambda: "Waiting for another run" in log.read_text())
        held.close()
        assert process.wait(200) == 0
    assert ": failed" not in log.read_text()
    assert "did not reach Prefect" in log.read_text()
    assert f"Open {project.out}/report.html" in log.read_text()


def test_a_server_that_a_profile_names_is_used(served, project):
    api, home = served[0], project.folder / "home"
    home.mkdir()
    settings = f'PREFECT_API_URL = "{api.origin}/api"\nPREFECT_API_AUTH_STRING = "{SECRET}"'
    (home / "profiles.toml").write_text(f'active = "ours"\n[profiles.ours]\n{settings}\n')
    subprocess.run([*COMMAND, "run", project.write(hazard=ONE_MAP).study], env=prefect_environment(home), check=True)
    own = [run for run in api.post("/flow_runs/filter") if run["parameters"]["study"] == str(project.study)]
    assert [run["state_type"] for run in own] == ["COMPLETED"]
    assert not (home / "prefect.db").exists()


def test_the_embedded_server_keeps_each_run_and_nothing_outlives_the_command(project):
    home, log = project.folder / "home", project.folder / "log"
    for ending in (signal.SIGINT, signal.SIGKILL, None):
        project.write(hazard=ENDLESS if ending else ONE_MAP, cluster={"kind": "local", "workers": 1})
        command, options = [*COMMAND, "run", project.study], {"env": prefect_environment(home), "process_group": 0}
        with running(command, log, **options) as process:
            until(lambda: "hazard: running" in log.read_text())
            family = psutil.Process(process.pid).children(recursive=True)
            lines = [" ".join(member.cmdline()) for member in filter(alive, family)]
            assert (sum("tethered" in line for line in lines), sum("uvicorn" in line for line in lines)) == (1, 0)
            if ending:
                # A terminal sends Ctrl-C to the whole group.
                (os.killpg if ending == signal.SIGINT else os.kill)(process.pid, ending)
            assert process.wait(90) == {signal.SIGINT: 1, signal.SIGKILL: -signal.SIGKILL, None: 0}[ending]
            until(lambda family=family: not any(map(alive, family)), 60)
        assert "Traceback" not in log.read_text()
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        states = [state for (state,) in database.execute("SELECT state_type FROM flow_run ORDER BY created")]
        assert states == ["CRASHED", "CRASHED", "COMPLETED"]
        assert database.execute("SELECT * FROM log WHERE message LIKE '%report.html%'").fetchall()


def test_a_passing_fault_is_retried(served, project):
    script = f"""
from ppgasp_core.study.stages import fit
from ppgasp_flows import fit_flow, tasks
tasks.RETRY_DELAYS[:] = [0.1]
real, faults = fit.fit_model, [ConnectionError("the disk blinked")]
def flaky(*arguments):
    if faults:
        raise faults.pop()
    return real(*arguments)
fit.fit_model = flaky
print(fit_flow({str(project.study)!r})["built"])
"""
    environment = served[0].environment(project.folder / "home")
    result = subprocess.run([PREFECT[0], "-c", script], env=environment, capture_output=True, text=True, timeout=200)
    assert result.stdout == "['ingest', 'fit']\n", result.stderr
    assert "the disk blinked" in result.stderr


def test_a_schedule_reads_only_the_new_runs(served, project):
    api = served[0]
    project.write(name="nightly-growth")
    environment = api.environment(project.folder / "home")
    with running([*COMMAND, "serve", project.study, "--interval", 20], project.folder / "log", env=environment):
        deployment = api.deployment("nightly-growth")

        def logged(text):
            return lambda: any(text in api.log(run["id"]) for run in api.runs(deployment, "COMPLETED"))

        until(logged("24 runs of 140 cells; 24 read"), pause=1)
        project.set_runs(27)
        until(logged("27 runs of 140 cells; 3 read"), pause=1)
        until(logged("report: up to date"), pause=1)
        runs = api.runs(deployment, "COMPLETED")
    assert all(run["auto_scheduled"] for run in runs)
    assert all(earlier["end_time"] <= later["start_time"] for earlier, later in pairwise(runs))


def test_prefect_yaml_is_run_by_a_worker_and_again_after_that_is_killed(served, project):
    api = served[0]
    environment = api.environment(
        project.folder / "home", PPGASP_STUDIES=str(project.study), PREFECT_WORKER_QUERY_SECONDS="1"
    )
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    worker, options = compose["services"]["prefect-worker"]["command"], {"env": environment, "cwd": project.folder}
    assert " ".join(worker) in (DEPLOY / "prefect.yaml").read_text()
    deploy = [*PREFECT, "--no-prompt", "deploy", "--prefect-file", DEPLOY / "prefect.yaml", "--all"]
    with running(worker, project.folder / "log", **options) as process:
        until(lambda: api.client.get("/work_pools/ppgasp").json().get("base_job_template"))
        subprocess.run(deploy, check=True, timeout=200, **options)
        deployment = api.client.get(f"/deployments/{api.deployment('nightly')}").json()
        assert deployment["schedules"][0]["schedule"]["cron"] == "0 2 * * *"
        scenario = api.client.get(f"/deployments/{api.deployment('scenario')}").json()
        assert scenario["work_queue_name"] == "scenarios"
        assert scenario["job_variables"]["env"]["PPGASP_STUDIES"] == str(project.study)
        dead = start_endless_run(api, "nightly", project.write(hazard=ENDLESS))
        kill_family(process)
    # A slot with no lease, as a server that was killed with the worker is left with.
    limit_on_the_server(api, "nightly")
    api.client.patch(
        f"/v2/concurrency_limits/deployment:{deployment['id']}", json={"active_slots": 1}
    ).raise_for_status()
    project.write()
    with running(worker, project.folder / "log", **options):
        subprocess.run(deploy, check=True, timeout=200, **options)
        assert api.ended(api.start("nightly")) == "COMPLETED"
    assert api.state(dead) == "CRASHED"
    assert (project.out / "report.html").exists()


def test_serving_off_loopback_needs_the_auth_string(project):
    result = project.cli("serve", "--host", "0.0.0.0", env=prefect_environment(project.folder / "home"), timeout=120)
    assert result.returncode == 2
    assert "PREFECT_SERVER_API_AUTH_STRING" in result.stderr
