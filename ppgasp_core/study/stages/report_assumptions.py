"""What the hazard maps assume, as the report's tables."""

from ... import files
from ...emulator.saving import stored_inputs
from ...gp.settings import InputSettings
from ...hazard.settings import EventSourceSettings
from ...results.hazard import HazardSummary, SourceSummary
from ..session import Session


def assumptions(session: Session, hazard: HazardSummary) -> dict[str, dict[str, str]]:
    """Those of all events under no name, and then each named source's own."""
    assert session.study.hazard is not None
    events = f"{hazard.rate:.4g} a year, independent of each other and at a steady rate (a Poisson process)"
    tables = {"": {"Events": events}}
    for source in session.study.hazard.all_sources:
        own = tables.setdefault(source.name, {})
        found: HazardSummary | SourceSummary = hazard.sources.get(source.name, hazard)
        own.setdefault("Events", f"{found.rate:.4g} a year")
        inputs = stored_inputs(session.source_models[source.load]) if source.load else session.inputs
        own |= _of_source(source, found, inputs)
    tables[""]["Events beyond the runs"] = f"{hazard.outside.policy}; their share of the hazard is " + ", ".join(
        f"{share:.1%} above {threshold:g}"
        for share, threshold in zip(hazard.outside.hazard_share, hazard.thresholds, strict=True)
    )
    tables[""]["Counting"] = (
        "each event counts its calibrated chance of exceeding; a region's is that of its likeliest cell"
        if hazard.counting == "calibrated"
        else "each event counts 0 or 1, by the emulator's median"
    )
    tables[""]["Simulated events"] = f"{hazard.samples:,} ({hazard.sampling} sampling)"
    return tables


def _of_source(
    source: EventSourceSettings, found: HazardSummary | SourceSummary, inputs: dict[str, InputSettings]
) -> dict[str, str]:
    facts = {}
    if source.load:
        facts["Emulator"] = f"{files.name_of(source.load)}, which the section on quality does not cover"
    for name, entry in source.inputs.items():
        given = entry.model_dump(exclude_defaults=True)
        details = [
            f"{key} {files.name_of(value) if key == 'file' else value}"
            for key, value in given.items()
            if key != "distribution"
        ]
        facts[f"Input {name}"] = f"{given['distribution']}: {', '.join(details)}"
    for name, learned in found.learned.items():
        facts[f"Learned {name}"] = f"{learned.mean:.3g} ± {learned.sd:.2g}"
    for name, span in found.outside.inputs.items():
        covered = f"{span.low:.5g} to {span.high:.5g}; {span.probability:.2%} of events lie beyond"
        facts[f"Runs cover {name}"] = ", ".join(inputs[name].categories or [covered])
    facts["Empty parts of the design"] = f"{found.outside.in_gaps:.2%} of events lie in them"
    return facts
