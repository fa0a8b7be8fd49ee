"""`ppgasp simulate`: writes a first design if there is none, and runs the simulator on it."""

from dataclasses import dataclass

from ..emulator.first_design import design_table
from ..progress import Progress
from .campaign import Ran, open_campaign
from .schema import Study


@dataclass(frozen=True)
class SimulationResult:
    name: str
    ran: Ran

    def __str__(self) -> str:
        return f"Study {self.name}: {self.ran}"


def simulate_study(study: Study, source: str, progress: Progress) -> SimulationResult:
    """`source` is the study file."""
    with open_campaign(study, source, progress) as campaign:
        if not campaign.has_design:
            runs = study.required_runs
            campaign.add_rows(table := design_table(study.inputs, study.design, study.seed, runs.id or "run"))
            progress.note(f"Wrote {len(table)} runs to {runs.design}")
        return SimulationResult(study.name, campaign.run_rows())
