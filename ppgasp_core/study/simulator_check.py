"""The mistakes in [simulator] that can be found without starting it."""

import os

from ..cluster.walltime import walltime_seconds
from ..errors import InputError, listing
from ..formats.numbers import MISSING_WORDS
from ..formats.table import plain_name
from ..runs.simulator.recipe import Recipe
from ..runs.simulator.rows import Row, check_target
from .session import Session


def checked_recipe(session: Session) -> tuple[Recipe, list[str]]:
    """Raises the faults, and gives the warnings."""
    study, settings = session.study, session.study.required_simulator
    rows = [] if session.awaits_design else session.standing.rows
    columns = (
        list(rows[0].values) if rows else [*session.inputs, study.required_runs.id or "run", "run", "index", "row"]
    )
    recipe = Recipe.of(settings, columns, study.simulator_cores)
    for row in runnable(session, recipe, rows)[0]:
        check_target(row)
        recipe.check(row)
    cluster, warnings = study.cluster, []
    # Other machines have programs of their own.
    if not (cluster.queued or cluster.address or recipe.arguments[0].names or "PATH" in settings.environment):
        _check_program(recipe)
    respelled = set(map(plain_name, recipe.columns - set(session.inputs)))
    if unused := [name for name in session.inputs if name not in recipe.columns and plain_name(name) not in respelled]:
        warnings.append(
            f"[simulator]: neither the command, a template nor the environment uses {listing(unused)}, so the runs "
            f"cannot depend on it. Pass it as {{{unused[0]}}}, or in a template as {{{{{unused[0]}}}}}."
        )
    walltime = str(cluster.job_options.get("walltime", cluster.walltime))
    if cluster.queued and (settings.time_limit or 0) >= walltime_seconds(walltime, cluster.kind):
        warnings.append(f"simulator.time_limit: a job ends sooner than this, after {walltime}. Raise cluster.walltime.")
    return recipe, warnings


def _check_program(recipe: Recipe) -> None:
    name, program = recipe.settings.command[0], recipe.program()
    if program is None:
        raise InputError(
            f"simulator.command: there is no program {name!r} beside the study or on the PATH. Give its path, "
            "and each of its arguments as an entry of its own."
        )
    if os.path.isabs(program) and not os.access(program, os.X_OK):
        raise InputError(
            f"simulator.command: {program} may not be executed. Use chmod +x, or put its interpreter first."
        )


def runnable(session: Session, recipe: Recipe, rows: list[Row]) -> tuple[list[Row], list[str]]:
    """The rows that have a value for each input and placeholder, and a warning of the others."""
    if not rows:
        return [], []
    design = session.design(session.study.required_runs)
    gaps, others = design.gaps(), recipe.columns - set(design.names)
    blank = MISSING_WORDS - {"none", "-", "."}
    lacking = [row.id for row in rows if row.id in gaps or any(row.values[name].lower() in blank for name in others)]
    warning = (
        f"{design.table.path}: runs {listing(lacking)} lack a value, and are not run. Fill it in or delete the row."
    )
    return [row for row in rows if row.id not in lacking], [warning] * bool(lacking)


def simulator_lines(session: Session) -> list[str]:
    """For `ppgasp check`. Warnings go to the session."""
    recipe, warnings = checked_recipe(session)
    lines = [f"simulator   {recipe.settings.command}, on {recipe.cores} core{'s' * (recipe.cores > 1)} a run"]
    if session.awaits_design:
        lines.append(f"design      none yet; `ppgasp simulate` writes {session.study.required_runs.design} and runs it")
    else:
        standing = session.standing
        warnings += session.suspicions
        counts = f"{len(standing.made)} finished, {len(standing.failed)} failed, {len(standing.waiting)} to run"
        lines.append(f"design      {counts}" + " with `ppgasp simulate`" * bool(standing.waiting))
    for warning in warnings:
        session.warn(warning)
    return lines
