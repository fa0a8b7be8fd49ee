"""A flow for each stage, and the study flow over them. Tasks are stages; tiles go to Dask inside them."""

from . import environment  # noqa: F401, I001 (sets Prefect's defaults before it is imported)

from typing import Annotated, Any

from prefect import flow
from pydantic import Field

from ppgasp_core.study.first_design import write_design
from ppgasp_core.study.variation import Variation

from .tasks import allowed_study, predict_scenario, run_simulator, run_stages

StudyPath = Annotated[str, Field(title="Study", description="The absolute path of the study file.")]
Force = Annotated[bool, Field(title="Force", description="Redo the stages that are up to date, too.")]
_ABOVE_ZERO = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Thresholds = Annotated[
    list[Annotated[float, Field(allow_inf_nan=False)]] | None,
    Field(
        title="Thresholds",
        description="Output values whose exceedance is mapped. None keeps the study's own.",
    ),
]
Inputs = Annotated[dict[str, float | str], Field(title="Inputs", description="A value for each input, by name.")]
Years = Annotated[
    list[_ABOVE_ZERO] | None,
    Field(title="Years", description="The periods of the maps. None keeps the study's own."),
]
Rate = Annotated[_ABOVE_ZERO | None, Field(title="Rate", description="Events a year. None keeps the study's own.")]
Seed = Annotated[
    Annotated[int, Field(ge=0, lt=2**63)] | None,
    Field(
        title="Seed",
        description="Fixes every random choice; a new one refits the emulator. None keeps the study's own.",
    ),
]


@flow(name="ppgasp-study", persist_result=False)
def study_flow(
    study: StudyPath,
    thresholds: Thresholds = None,
    years: Years = None,
    rate: Rate = None,
    seed: Seed = None,
    force: Force = False,
) -> dict[str, Any]:
    """Run the stages of a study that are stale. Changed settings go to a folder of their own under variations/."""
    return run_stages(study, None, force, Variation(thresholds, years, rate, seed))


@flow(name="ppgasp-scenario", persist_result=False)
def scenario_flow(study: StudyPath, inputs: Inputs, thresholds: Thresholds = None) -> str:
    """Map one scenario, into a folder of its own under scenarios/. Gives that folder."""
    return predict_scenario(study, inputs, thresholds)


@flow(name="ppgasp-simulate", persist_result=False)
def simulate_flow(study: StudyPath) -> str:
    """Run the simulator, as the study file says, for each row of the design that has no output."""
    return run_simulator(study)


def _stage_flow(stage: str) -> Any:
    def run(study: StudyPath, force: Force = False) -> dict[str, Any]:
        return run_stages(study, stage, force, Variation())

    # Deployments find a flow again by its function's name.
    run.__name__ = run.__qualname__ = f"{stage}_flow"
    about = f"Run a study's {stage} stage and what it needs."
    return flow(name=f"ppgasp-{stage}", description=about, persist_result=False)(run)


ingest_flow = _stage_flow("ingest")
fit_flow = _stage_flow("fit")
validate_flow = _stage_flow("validate")
predict_flow = _stage_flow("predict")
hazard_flow = _stage_flow("hazard")
report_flow = _stage_flow("report")
calibrate_flow = _stage_flow("calibrate")
sensitivity_flow = _stage_flow("sensitivity")
suggest_flow = _stage_flow("suggest")
compare_flow = _stage_flow("compare")


@flow(name="ppgasp-design", persist_result=False)
def design_flow(study: StudyPath) -> str:
    """Write the design table of a study that has no runs yet."""
    return write_design(allowed_study(study))
