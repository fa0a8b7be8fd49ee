"""What a stage is: its outputs, what it needs, what its result depends on, and how it is built."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .. import __version__
from ..errors import InputError
from ..gp.arrays import Array
from ..results.base import Json, Result
from ..runs.fingerprints import digest
from ..store.workdir import Draft, Record
from .schema import Study
from .session import Session

Ingredients = Mapping[str, object]
"""Under names that users understand."""


@dataclass(frozen=True)
class Outcome:
    headline: str
    warnings: list[str] = field(default_factory=list)
    content: Mapping[str, object] = field(default_factory=dict)
    """What later stages and callers read."""
    signatures: Mapping[str, Array] = field(default_factory=dict)
    text: str | None = None
    """Printed below the headlines."""

    def to_json(self) -> Json:
        content = {key: value.to_json() if isinstance(value, Result) else value for key, value in self.content.items()}
        found = {"headline": self.headline, "warnings": self.warnings, "signatures": dict(self.signatures)} | content
        return found | ({"text": self.text} if self.text else {})


@dataclass(frozen=True, eq=False)
class Stage:
    name: str
    outputs: tuple[str, ...]
    ingredients: Callable[[Session], Ingredients]
    build: Callable[[Session, Draft], Outcome]
    after: Callable[[Study], tuple["Stage", ...]] = lambda study: ()
    """Stages that come first, where the study has them."""
    wanted: Callable[[Study], bool] = lambda study: True
    needs_table: bool = True
    """Otherwise it can be run by its own command, with default settings."""
    stores_runs: bool = False
    shows: tuple["Stage", ...] = ()
    """Stages whose results it takes in if they happen to be current."""
    trusted: Callable[[Json], bool] = lambda summary: True
    """Whether a result still stands, if nothing that it depends on has changed."""

    def stands(self, record: Record, fingerprint: str) -> bool:
        return record["fingerprint"] == fingerprint and self.trusted(record["summary"])

    def needs(self, study: Study) -> list["Stage"]:
        return [stage for stage in self.after(study) if stage.wanted(study)]

    def digests(self, session: Session, upstream: dict[str, str]) -> dict[str, str]:
        """Of everything that the result depends on. `upstream` has the other stages' fingerprints."""
        own = dict(self.ingredients(session))
        # The held-out runs depend on the training runs' cells alone, and stored runs outlive a new version.
        if not self.stores_runs:
            own |= {f"{stage.name} result": upstream.get(stage.name) for stage in self.needs(session.study)}
            own["ppgasp version"] = __version__
        if self.shows:
            own["analyses"] = [record["fingerprint"] for record in current(self.shows, session, upstream).values()]
        return {name: digest(part)[:16] for name, part in own.items()}


def current(stages: tuple[Stage, ...], session: Session, upstream: dict[str, str]) -> dict[str, Record]:
    """The records that are up to date, also of stages that were run by their own command and have no table."""
    found = {}
    for stage in stages:
        record = session.workdir.record(stage.name)
        if record and (stage.wanted(session.study) or not stage.needs_table):
            try:
                if stage.stands(record, digest(stage.digests(session, upstream))):
                    found[stage.name] = record
            except InputError:
                continue
    return found
