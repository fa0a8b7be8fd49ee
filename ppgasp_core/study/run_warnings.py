"""Warnings on the runs that are worked out anew each time, as their causes can change while ingest stays current."""

from collections.abc import Callable, Container, Sequence
from contextlib import suppress

from .. import files
from ..errors import InputError, listing
from ..results.base import Json
from ..runs.design import Design, id_key, row_paths
from ..runs.ensemble import read_differently
from ..runs.facts import stored_facts
from ..runs.screening import outliers, same_inputs
from ..runs.settings import SourceSettings
from ..runs.simulator.standing import bias_warnings
from ..runs.unused import column_warnings, files_without_row
from .schema import Study

Designs = Callable[[SourceSettings], Design]


def run_warnings(
    study: Study, designs: Designs, periods: Sequence[float | None], stage: str, summary: Json
) -> list[str]:
    settings = study.runs if stage == "ingest" else study.heldout
    assert settings is not None
    found = rowless_warnings(study, designs, settings, summary.get("without_row", []))
    if read_differently(settings, designs(settings), summary):
        found.append(
            f"[{'runs' if stage == 'ingest' else 'validation'}]: an earlier release read these runs, and missed "
            "meshes, some positions and no-data, and cells that are dry at some steps. Run `ppgasp run --force`."
        )
    if stage == "ingest":
        design, facts = designs(settings), stored_facts(summary)
        found += column_warnings(settings, design, periods, {run: own.total for run, own in facts.items()})
        if "repeats" not in summary:
            twins = [run for group in same_inputs(design.ids, design.x, periods) for run in group[1:]]
            doubts = {"lie far from all others": list(outliers(facts)), "may repeat earlier ones": twins}
            found += [
                f"[runs]: runs {listing(runs)} {doubt}, which was not checked when they were read. "
                "Run `ppgasp ingest --force`."
                for doubt, runs in doubts.items()
                if runs
            ]
    return found


def failure_warnings(
    design: Design, periods: Sequence[float | None], summary: Json, known: Container[str]
) -> list[str]:
    """Of the runs that ingest left out as the simulator failed there, even if its records have gone since."""
    failed = [run for run in summary["skipped"] if run in known or run in summary.get("failed", ())]
    if not failed:
        return []
    sizes = {run: own.total for run, own in stored_facts(summary).items()}
    return [
        *bias_warnings(design, periods, sizes, failed),
        f"[simulator]: {len(failed)} of {len(design.ids)} runs failed, and the results are made without them: "
        f"{listing(failed)}. `ppgasp simulate` tries them again, and names their logs.",
    ]


def rowless_warnings(study: Study, designs: Designs, settings: SourceSettings, stacked: list[str]) -> list[str]:
    """Of runs that neither table has a row for. `stacked` are the stack's ids that its own table lacks."""
    sharing, known = [], [settings.mask, settings.ground_file, study.report.terrain]
    for source in filter(None, [study.runs, study.heldout]):
        # The other table's faults are for its own stage to report.
        with suppress(InputError):
            design = designs(source)
            if (source.files, source.stack) == (settings.files, settings.stack):
                sharing.append(design)
            known.append(source.design)
            if source.files:
                known += row_paths(source.files, design.table, range(len(design.ids)))
                known += row_paths(source.files, design.table, range(len(design.ids), len(design.all_ids)))
    if settings.files:
        paths = files_without_row(settings.files, designs(settings).table, filter(None, known))
        # Where the run is a folder, the file's own name does not tell it.
        start = settings.files.partition("{")[0].count("/") - settings.files.count("/") - 1
        runs = ["/".join(path.split("/")[start:]) for path in paths]
        what = f"{'file fits' if len(runs) == 1 else 'files fit'} {settings.files} but"
    else:
        listed = {id_key(run) for design in sharing for run in design.all_ids}
        runs = [run for run in stacked if run not in listed]
        what = f"{'run' if len(runs) == 1 else 'runs'} in {settings.stack}"
    tables = " or ".join(dict.fromkeys(files.name_of(design.table.path) for design in sharing))
    return [
        f"{len(runs)} {what} {'has' if len(runs) == 1 else 'have'} no row in {tables}: {listing(runs)}. "
        "Add a row for each run that should be used."
    ] * bool(runs)
