"""`ppgasp serve`: a Prefect server with its UI, and deployments for each study and its scenarios."""

from . import environment  # noqa: I001 (sets Prefect's defaults before it is imported)

import asyncio
import ipaddress
import logging
import os
import signal
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ppgasp_core.errors import InputError
from ppgasp_core.study.preflight import check_settings
from ppgasp_core.progress import Progress, printable
from ppgasp_core.study.session import Session
from ppgasp_core.paths import absolute
from ppgasp_core.store.workdir import Workdir
from ppgasp_core.study.study_file import load_study, slug

from .server_process import started_server

_POLL_SECONDS = 2


def serve_studies(
    paths: list[str], cron: str | None, interval: float | None, host: str, port: int, progress: Progress
) -> None:
    """Serves until it is interrupted."""
    sessions = [Session(load_study(path), progress) for path in paths]
    for session in sessions:
        check_settings(session)
    names = [slug(session.study.name) for session in sessions]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two studies are called {twice[0]}. Give each its own name.")
    schedule = _schedule(cron, interval)
    with ExitStack() as stack:
        from prefect.settings import get_current_settings

        settings = get_current_settings()
        api = settings.api.url
        if api is None:
            secret = settings.server.api.auth_string
            api = stack.enter_context(_server(host, port, secret.get_secret_value() if secret else None, progress))
        places = zip(map(absolute, paths), sessions, strict=True)
        _serve(dict(zip(names, places, strict=True)), schedule, api)


def _schedule(cron: str | None, interval: float | None) -> dict[str, Any]:
    if cron is not None and interval is not None:
        raise InputError("Give either --cron or --interval, not both.")
    if interval is not None and not 1 <= interval < 1e9:
        raise InputError(f"--interval: {interval:g} is not a number of seconds from 1 up. Correct it.")
    if cron is not None:
        from prefect.client.schemas.schedules import CronSchedule

        try:
            CronSchedule(cron=cron)
        except ValueError:
            raise InputError(
                f'--cron: {cron!r} is not a cron expression. Write five fields, such as "0 2 * * *".'
            ) from None
    return {"cron": cron, "interval": interval}


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@contextmanager
def _server(host: str, port: int, secret: str | None, progress: Progress) -> Iterator[str]:
    if not _is_loopback(host) and not secret:
        raise InputError(
            f"--host {host} would let anyone on the network run code here. "
            'Set PREFECT_SERVER_API_AUTH_STRING="user:password" first, or serve on 127.0.0.1.'
        )
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot serve on {host}:{port} ({error}). Choose another --port, or stop the program that has this one."
        ) from None
    reached = {"0.0.0.0": environment.LOOPBACK, "::": "::1"}.get(host, host)
    origin = f"http://{f'[{reached}]' if ':' in reached else reached}:{port}"
    progress.note("Starting the Prefect server, which can take half a minute the first time")
    defaults = {
        "PREFECT_SERVER_UI_API_URL": "/api",
        # Otherwise any web page open in the user's browser could call the API.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": origin,
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "10",
    }
    start = ["server", "start", "--host", host, "--port", str(port), "--analytics-off"]
    variables = defaults | os.environ | {"PREFECT_API_URL": f"{origin}/api"}
    with started_server(start, f"{origin}/api", "ppgasp-server.log", variables) as server:
        server.await_health()
        if secret:
            os.environ["PREFECT_API_AUTH_STRING"] = secret
        yield server.api


def _serve(studies: dict[str, tuple[str, Session]], schedule: dict[str, Any], api: str) -> None:
    from prefect.runner import Runner
    from prefect.settings import temporary_settings
    from prefect.types.entrypoint import EntrypointType
    from prefect.utilities.annotations import freeze

    from .dead_runs import clear_earlier_runs
    from .embedded import check_api
    from .flows import scenario_flow, simulate_flow, study_flow
    from .scenario_form import input_fields

    os.environ["PREFECT_API_URL"] = api
    changes: Any = {"PREFECT_API_URL": api} | {
        name: os.environ[name] for name in ["PREFECT_API_AUTH_STRING"] if name in os.environ
    }
    with temporary_settings(changes):
        check_api()
        # Scenarios have a runner of their own, and so do not wait for their study's run.
        quick = Runner(name="ppgasp scenarios", query_seconds=_POLL_SECONDS, limit=len(studies) + 1)
        address, runners = _ui_address(api), [quick]
        lines = [f"Prefect UI: {address}"]
        for name, (path, session) in studies.items():
            deployment: Any = study_flow.to_deployment(
                name,
                # The server refuses any other study file, and so does the run itself.
                parameters={"study": freeze(path)},
                description=(
                    "Runs the stale stages of this study. Changed settings get their own folder under variations/."
                ),
                # A slot on the server outlives a killed run, and losing its lease in an outage ends a live one.
                # So the limit is removed, and runs take turns in a runner of the study's own.
                concurrency_limit=None,
                entrypoint_type=EntrypointType.MODULE_PATH,
                **schedule,
            )
            runners.append(Runner(name=f"ppgasp-{name}", query_seconds=_POLL_SECONDS, limit=1, pause_on_shutdown=True))
            scenario: Any = scenario_flow.to_deployment(
                f"{name}-scenario", parameters={"study": freeze(path)}, entrypoint_type=EntrypointType.MODULE_PATH
            )
            # Prefect takes a form from the flow's signature, and has no public way to give another.
            form = scenario._parameter_openapi_schema.properties
            form["inputs"] = {key: form["inputs"][key] for key in ("title", "position")} | input_fields(session)
            served = [(runners[-1], deployment, session.workdir), (quick, scenario, session.workdir)]
            if simulator := session.study.simulator:
                # It has no schedule, and a runner of its own, as it takes days.
                campaign: Any = simulate_flow.to_deployment(
                    f"{name}-simulate", parameters={"study": freeze(path)}, entrypoint_type=EntrypointType.MODULE_PATH
                )
                runners.append(Runner(name=f"ppgasp-{name}-simulate", query_seconds=_POLL_SECONDS, limit=1))
                served.append((runners[-1], campaign, Workdir(simulator.folder)))
            for runner, each, home in served:
                added: Any = runner.add_deployment(each)
                clear_earlier_runs(added, home)
                lines.append(f"  {each.name}: {address}/deployments/deployment/{added}")
        os.environ[environment.SERVED_STUDIES] = "\n".join(path for path, _ in studies.values())
        # A runner would say so at every poll, for as long as a run waits its turn.
        logging.getLogger("prefect.runner").addFilter(lambda record: "at capacity" not in record.getMessage())
        print(printable("\n".join([*lines, "Press Ctrl-C to stop."])), flush=True)
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(_run_all(runners))


async def _run_all(runners: list[Any]) -> None:
    def stop(number: int, frame: object) -> None:
        for runner in runners:
            runner.handle_sigterm()

    async with asyncio.TaskGroup() as group:
        for runner in runners:
            group.create_task(runner.start())
        # Each runner takes the signal for itself as it starts.
        await asyncio.sleep(0)
        signal.signal(signal.SIGTERM, stop)


def _ui_address(api: str) -> str:
    """The UI's address, without any credentials in the API's."""
    scheme, _, rest = api.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].rstrip('/').removesuffix('/api')}"
