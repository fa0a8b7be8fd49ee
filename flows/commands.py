"""What each command does. Results go to stdout, progress to stderr."""

from argparse import Namespace
from collections.abc import Callable
from functools import wraps

from ppgasp_core.cluster.template import template
from ppgasp_core.errors import InputError
from ppgasp_core.progress import Progress, TerminalProgress, printable
from ppgasp_core.study.ahead import import_all

__all__ = ["TerminalProgress", "printable"]
_Command = Callable[[Namespace, Progress], int | None]


def _show(result: object) -> None:
    print(printable(str(result)))


def _with_workers(command: _Command) -> _Command:
    """For a command that may start local workers: their imports begin at once, beside its own."""

    @wraps(command)
    def run(options: Namespace, progress: Progress) -> int | None:
        with template("ppgasp_core.study.in_template"):
            # Through Prefect, its server is started first.
            if getattr(options, "direct", True):
                import_all("ppgasp_core.study.runner")
            return command(options, progress)

    return run


@_with_workers
def run(options: Namespace, progress: Progress) -> None:
    if options.direct:
        from ppgasp_core.study.runner import run_stages
        from ppgasp_core.study.study_file import load_study

        _show(run_stages(load_study(options.study, options.workdir), progress, None, options.force, options.study))
    else:
        from .embedded import run_with_prefect

        _show(run_with_prefect(options.study, options.workdir, options.force, progress))


@_with_workers
def simulate(options: Namespace, progress: Progress) -> None:
    if options.direct:
        from ppgasp_core.study.simulation import simulate_study
        from ppgasp_core.study.study_file import load_study

        _show(simulate_study(load_study(options.study, options.workdir), options.study, progress))
    else:
        from .embedded import simulate_with_prefect

        _show(simulate_with_prefect(options.study, options.workdir, progress))


def demo(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.demo import DEMOS, write_demo

    progress.note(DEMOS[options.name].notice)
    study = write_demo(options.out or DEMOS[options.name].out, options.name)
    run(Namespace(study=study, workdir=None, direct=options.direct, force=False), progress)


@_with_workers
def stage(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.runner import run_stages
    from ppgasp_core.study.study_file import load_study

    if getattr(options, "at", None):
        return _scenario(options, progress)
    if getattr(options, "thresholds", None):
        raise InputError("--thresholds goes with --at. For the rows of [predict], set thresholds in that table.")
    study = load_study(options.study, options.workdir)
    if options.command == "predict" and study.predict is None:
        raise InputError("The study has no [predict] table. Add one, or give one scenario with --at NAME=VALUE ...")
    if getattr(options, "runs", None) is not None:
        study = study.with_table("suggest", runs=options.runs)
    _show(run_stages(study, progress, options.command, options.force, options.study))


def _scenario(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.scenario import named_values
    from ppgasp_core.study.scenario_run import run_scenario
    from ppgasp_core.study.session import Session
    from ppgasp_core.study.study_file import load_study

    study = load_study(options.study, options.workdir)
    given = named_values(options.at, Session(study, progress).inputs)
    _show(run_scenario(study, options.study, given, options.thresholds, progress, options.force))


def design(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.first_design import write_design
    from ppgasp_core.study.study_file import load_study

    _show(write_design(load_study(options.study), options.runs, options.method))


def init(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.runs.scaffold import write_study_file

    path, guesses = write_study_file(options.path, options.out)
    lines = [f"Wrote {path}", *(f"guess  {guess}" for guess in guesses), f"Read it, then: ppgasp check {path}"]
    _show("\n".join(lines))


def check(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.ownership import workdir_clash
    from ppgasp_core.study.preflight import check_study
    from ppgasp_core.study.session import Session
    from ppgasp_core.study.study_file import load_study

    session = Session(load_study(options.study, options.workdir), progress)
    if clash := workdir_clash(session.workdir, options.study):
        raise InputError(clash)
    lines, count = check_study(session), len(session.warned)
    verdict = f"{count} warning{'s' * (count > 1)} to look into." if count else "No fault found."
    _show("\n".join([*lines, f"{verdict} The values in the run files are checked when they are ingested."]))


def status(options: Namespace, progress: Progress) -> int:
    from ppgasp_core.study.ownership import workdir_clash
    from ppgasp_core.study.session import Session
    from ppgasp_core.study.status import verified_states
    from ppgasp_core.study.study_file import load_study
    from ppgasp_core.study.variation import variations

    study = load_study(options.study, options.workdir)
    session = Session(study, progress)
    if clash := workdir_clash(session.workdir, options.study):
        progress.warn(clash)
    states = verified_states(session, options.verify)
    lines = [f"{name:<12}{state.word:<10}{state.detail}" for name, state in states.items()]
    _show("\n".join([f"Results in {study.workdir}", *lines, *(f"variation   {path}" for path in variations(study))]))
    return 2 if any(state.word == "damaged" for state in states.values()) else 0


@_with_workers
def reproduce(options: Namespace, progress: Progress) -> int:
    from ppgasp_core.study.manifest import compare_manifests
    from ppgasp_core.study.reproduction import read_manifest, reproduce_study

    if options.against:
        comparison = compare_manifests(read_manifest(options.manifest), read_manifest(options.against))
    else:
        comparison = reproduce_study(options.manifest, options.out, options.data, progress)
    _show(comparison)
    return 0 if comparison.same else 1


def serve(options: Namespace, progress: Progress) -> None:
    from .serving import serve_studies

    serve_studies(options.studies, options.cron, options.interval, options.host, options.port, progress)


def terrain_valleys(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.dem import open_dem
    from ppgasp_core.study.valleys import write_valleys

    notes: list[str] = []
    # The notes wait, as the one about a missing coordinate system would contradict the error.
    with (
        open_dem(options.dem, options.variable, options.crs, options.nodata, notes.append) as dem,
        progress.bar("finding valleys", None),
    ):
        summary = write_valleys(dem, options.heights, options.catchment, options.out, notes.append)
    for note in notes:
        progress.warn(note)
    _show(summary)


def terrain_warp(options: Namespace, progress: Progress) -> None:
    from ppgasp_core.study.dem import open_dem
    from ppgasp_core.study.warps import Warp, write_warps

    error_range = options.spacing if options.error_range is None else options.error_range
    warp = Warp(options.shift, options.spacing, options.seed, options.error, error_range)
    with open_dem(options.dem, options.variable, options.crs, options.nodata, progress.warn) as dem:
        _show(write_warps(dem, warp, options.count, options.out, progress))
