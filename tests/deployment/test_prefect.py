"""A real Prefect server: its form, schedules, retries, cancellation and work pools."""

import os
import subprocess
from itertools import pairwise
from pathlib import Path

import psutil
import pytest
from servers import PREFECT, Api, alive, browser_page, free_port, prefect_environment, running, until
from synthetic import COMMAND, HAZARD, Project

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("prefect")]
DEPLOY = Path(__file__).parents[2] / "deploy"
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": []}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    projects = {name: Project(folder / f"<b>{name}").write(name=name) for name in ("form", "broken", "long")}
    projects["form"].write(name="form", hazard=ONE_MAP)
    projects["broken"].file(3).unlink()
    endless = ONE_MAP | {"samples": 100_000_000}
    projects["long"].write(name="long", hazard=endless, cluster={"kind": "local", "workers": 1})
    command = [*COMMAND, "serve", *(project.study for project in projects.values()), "--port", port]
    with running(command, folder / "log", env=prefect_environment(folder / "home")) as process:
        until(lambda: process.poll() is not None or "Ctrl-C" in (folder / "log").read_text())
        assert f"Prefect UI: http://127.0.0.1:{port}" in (folder / "log").read_text()
        yield Api(port), projects, psutil.Process(process.pid)
        family = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        process.wait(60)
        until(lambda: not any(map(alive, family)), 30)


def test_a_run_from_the_form_shows_its_artifacts_and_keeps_earlier_results(served):
    api, projects, _ = served
    project, deployment = projects["form"], api.deployment("form")
    project.run()
    before = project.open("hazard")
    with browser_page(api.origin) as page:
        page.goto(f"{api.origin}/deployments/deployment/{deployment}/run")
        page.get_by_role("button", name="Dismiss").click()
        page.get_by_role("button", name="float", exact=True).click()
        page.locator("form input[type=number]").fill("7")
        # The form takes a moment to validate what was typed.
        page.wait_for_timeout(2000)
        screenshot(page, "prefect-form.png", 390, 1000)
        with page.expect_response("**/create_flow_run") as created:
            page.get_by_role("button", name="Submit").click()
        run = created.value.json()["id"]
        assert api.ended(run) == "COMPLETED"
        page.goto(f"{api.origin}/runs/flow-run/{run}")
        page.get_by_text("Artifacts", exact=True).filter(visible=True).first.click()
        found = {
            entry["key"]: entry["id"] for entry in api.post("/artifacts/filter", flow_runs={"id": {"any_": [run]}})
        }
        page.locator(f"a[href*='{found['form-hazard-map']}']").first.wait_for()
        page.locator(f"a[href*='{found['form-scores']}']").first.click()
        page.get_by_role("cell", name="coverage_wet").wait_for()
        assert f"{project.out}/variations/rate-7" in page.inner_text("body")
        page.goto(f"{api.origin}/artifacts/artifact/{found['form-hazard-map']}")
        page.wait_for_function(
            "[...document.images].some(i => i.src.startsWith('data:image/png') && i.naturalWidth > 500)"
        )
        screenshot(page, "prefect-artifact.png", 0, 480)
    assert [task["name"] for task in api.tasks(run)] == ["ingest", "fit", "validate", "hazard", "report"]
    assert "fit: reused" in api.log(run)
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


def test_a_fault_in_the_input_fails_at_once(served):
    api = served[0]
    run = api.post(f"/deployments/{api.deployment('broken')}/create_flow_run")["id"]
    assert api.ended(run) == "FAILED"
    (task,) = until(lambda: [task for task in api.tasks(run) if task["state"]["type"] == "FAILED"])
    assert (task["name"], task["run_count"]) == ("ingest", 1)
    assert "h.003: there is no such file" in task["state"]["message"]


def test_cancelling_stops_the_workers(served):
    api, projects, server = served
    usual = set(server.children(recursive=True))
    run = api.post(f"/deployments/{api.deployment('long')}/create_flow_run")["id"]
    until(lambda: list(projects["long"].out.glob(".ppgasp/drafts/hazard/*/work/events/*")))
    family = set(server.children(recursive=True)) - usual
    assert any("spawn_main" in " ".join(process.cmdline()) for process in family)
    assert {
        c.laddr.ip for p in (server, *usual, *family) if alive(p) for c in p.net_connections() if c.status == "LISTEN"
    } == {"127.0.0.1"}
    api.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert api.ended(run) == "CANCELLED"
    until(lambda: not any(map(alive, family)), 60)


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
    environment = prefect_environment(project.folder / "home", PREFECT_API_URL=f"{served[0].origin}/api")
    result = subprocess.run([PREFECT[0], "-c", script], env=environment, capture_output=True, text=True, timeout=200)
    assert result.stdout == "['ingest', 'fit']\n", result.stderr
    assert "the disk blinked" in result.stderr


def test_a_schedule_reads_only_the_new_runs(served, project):
    api = served[0]
    project.write(name="nightly-growth")
    environment = prefect_environment(project.folder / "home", PREFECT_API_URL=f"{api.origin}/api")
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


def test_prefect_yaml_is_deployed_and_run_by_a_worker(served, project):
    api = served[0]
    environment = prefect_environment(
        project.folder / "home",
        PREFECT_API_URL=f"{api.origin}/api",
        PPGASP_STUDIES=str(project.study),
        PREFECT_WORKER_QUERY_SECONDS="1",
    )
    worker = [*PREFECT, "worker", "start", "--pool", "ppgasp", "--type", "process", "--install-policy", "never"]
    with running(worker, project.folder / "log", env=environment, cwd=project.folder):
        until(lambda: api.client.get("/work_pools/ppgasp").json().get("base_job_template"))
        deploy = [*PREFECT, "--no-prompt", "deploy", "--prefect-file", DEPLOY / "prefect.yaml", "--all"]
        subprocess.run(deploy, env=environment, cwd=project.folder, check=True, timeout=200)
        deployment = api.deployment("nightly")
        assert api.client.get(f"/deployments/{deployment}").json()["schedules"][0]["schedule"]["cron"] == "0 2 * * *"
        assert api.ended(api.post(f"/deployments/{deployment}/create_flow_run")["id"]) == "COMPLETED"
    assert (project.out / "report.html").exists()


def test_serving_off_loopback_needs_the_auth_string(project):
    result = project.cli("serve", "--host", "0.0.0.0", env=prefect_environment(project.folder / "home"), timeout=120)
    assert result.returncode == 2
    assert "PREFECT_SERVER_API_AUTH_STRING" in result.stderr
