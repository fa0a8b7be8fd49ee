"""`ppgasp simulate`: a first design, its runs, and more in rounds until the map is good enough."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil

from ..emulator.first_design import RUNS_TO_AN_INPUT
from ..errors import InputError
from ..gp.settings import MOST_DENSE_RUNS
from ..progress import Progress
from ..results.rounds import Round
from .campaign import Campaign, Ran, open_campaign
from .first_design import first_table, known_hazard
from .pipeline import ensure, plan
from .schema import Study
from .stages.rounds import aimed_at, choose_batch, judge

_FEWEST_FIRST, _FIRST_TO_AN_INPUT, _MOST_TO_AN_INPUT = 24, 6, 50
"""The first is a little over what calibrated counting takes."""
_GROWTH, _LARGEST_BATCH = 0.2, 1000
_FAILURES_IN_A_ROW = 8


@dataclass(frozen=True)
class SimulationResult:
    name: str
    ran: Ran
    rounds: list[Round] = field(default_factory=list)
    verdict: str = ""

    def __str__(self) -> str:
        return "\n".join(
            [f"Study {self.name}: {self.ran}", *(f"  {each}" for each in self.rounds), self.verdict]
        ).strip()


def simulate_study(
    study: Study, source: str, progress: Progress, on_round: Callable[[list[Round]], None] = lambda rounds: None
) -> SimulationResult:
    """`source` is the study file. `on_round` gets all rounds so far."""
    settings = study.simulator
    if in_rounds := bool(settings and (settings.until or settings.most_runs)):
        aimed_at(study)
    with open_campaign(study, source, progress) as campaign:
        if not campaign.has_design:
            campaign.add_rows(table := first_table(study, **_first_design(study, in_rounds)))
            progress.note(f"Wrote {len(table)} runs to {study.required_runs.design}")
        return _add_rounds(campaign, on_round) if in_rounds else SimulationResult(study.name, campaign.run_rows())


def _first_design(study: Study, in_rounds: bool) -> dict[str, object]:
    """Where it differs from that of `ppgasp design`."""
    inputs, most = len(study.inputs), study.required_simulator.most_runs
    runs = study.design.runs or (
        max(_FEWEST_FIRST, _FIRST_TO_AN_INPUT * inputs) if in_rounds else RUNS_TO_AN_INPUT * inputs
    )
    for_hazard = known_hazard(study) and "method" not in study.design.model_fields_set
    return {"runs": min(runs, most or runs) or None, "method": "hazard" if for_hazard else None}


def _add_rounds(campaign: Campaign, on_round: Callable[[list[Round]], None]) -> SimulationResult:
    study, progress, until = campaign.study, campaign.progress, campaign.study.required_simulator.until
    ran = campaign.run_rows()
    fruitful = ran.rows
    while True:
        with campaign.session() as session:
            for stage in plan(study, "fit"):
                ensure(session, stage)
            on_round(rounds := judge(session))
            progress.note(f"Round {len(rounds)}, {rounds[-1]}")
            most = min(study.required_simulator.most_runs or _MOST_TO_AN_INPUT * len(session.inputs), MOST_DENSE_RUNS)
            error = rounds[-1].error
            if until and error is not None and error < until:
                return SimulationResult(study.name, ran, rounds, f"The estimated map error is below {until:g}.")
            if ran.rows >= most:
                verdict = f"All {most} runs of simulator.most_runs are spent."
                if until:
                    session.warn(f"{verdict} The estimated map error is not yet below {until:g}: raise it to go on.")
                return SimulationResult(study.name, ran, rounds, verdict)
            batch = choose_batch(session, min(_batch(study, ran.rows, session.pool.size), most - ran.rows))
        campaign.add_rows(batch)
        if (ran := campaign.run_rows()).finished_now:
            fruitful = ran.rows
        elif ran.rows - fruitful >= _FAILURES_IN_A_ROW:
            raise InputError(
                f"[simulator]: the last {ran.rows - fruitful} runs have all failed, so no more are added. Mend the "
                f"cause, and run `ppgasp simulate` again.\n{ran}"
            )


def _batch(study: Study, runs: int, workers: int) -> int:
    """A share of the runs so far, so that little is run in vain, and enough to keep all workers busy."""
    return min(study.required_simulator.batch or workers * ceil(_GROWTH * runs / workers), _LARGEST_BATCH)
