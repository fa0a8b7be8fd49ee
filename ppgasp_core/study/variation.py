"""A study with a few settings changed. Its results get their own folder, and the study's own stay."""

from dataclasses import asdict, dataclass

from .. import files
from ..errors import InputError
from ..runs.fingerprints import digest
from ..settings import parse
from ..store.workdir import Workdir
from .schema import Study

_FOLDER = "variations"


@dataclass(frozen=True)
class Variation:
    thresholds: list[float] | None = None
    years: list[float] | None = None
    rate: float | None = None
    seed: int | None = None

    def applied(self, study: Study) -> tuple[Study, Workdir | None]:
        """The study to run and, if it differs from the original, the original's workdir."""
        content = study.model_dump(exclude_unset=True)
        changed = {}
        for key, value in asdict(self).items():
            if value is None or value == []:
                continue
            if key != "seed" and study.hazard is None:
                raise InputError(f"{key}: the study has no [hazard] table to change. Add one, or leave {key} empty.")
            if key == "rate" and study.hazard and study.hazard.sources:
                raise InputError("rate: each of the study's sources has its own. Change those, and leave this empty.")
            if value != getattr(study if key == "seed" else study.hazard, key):
                changed[key] = (content if key == "seed" else content["hazard"])[key] = value
        if not changed:
            return study, None
        if "rate" in changed and not any(
            entry.get("shape") == "catalogue" for entry in content["hazard"]["inputs"].values()
        ):
            content["hazard"].pop("catalogue", None)
        # Only numbers reach the folder's name, so it cannot leave the workdir.
        values = {
            key: [float(each) for each in (value if isinstance(value, list) else [value])]
            for key, value in changed.items()
        }
        label = "_".join(f"{key}-{'-'.join(f'{each:g}' for each in numbers)}" for key, numbers in values.items())
        content["workdir"] = files.join(study.workdir, _FOLDER, f"{label[:80]}_{digest([values, self.seed])[:6]}")
        return parse(Study, content, "the run's parameters"), Workdir(study.workdir)


def variations(study: Study) -> list[str]:
    folder = files.join(study.workdir, _FOLDER)
    return [files.join(folder, name) for name in files.children(folder)]
