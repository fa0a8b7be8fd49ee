"""A study's folder of results. A stage builds a draft out of sight and publishes it when it is whole.

.ppgasp/stages/<stage>.json     the record of the published result
.ppgasp/drafts/<stage>/<key>/   out/ (the results), done/ (finished parts), work/ (scratch), whole.json
.ppgasp/owned.json              the files that we wrote, and so may replace
.ppgasp/changed/                published files that someone had changed when we wrote them again
"""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from .. import files
from ..errors import InputError
from ..results.base import Json, Result
from .fields import FieldStore, store_attributes
from .layout import FORMAT_VERSION, VERSION_KEY, check_version
from .lock import check_held, exclusive
from .placing import is_shard, replace
from .seals import is_intact, seal_of
from .sidecars import remove_sidecars

Record = Json


@dataclass(frozen=True)
class Draft:
    path: str
    workdir: str

    def out(self, name: str) -> str:
        return files.join(self.path, "out", name)

    def destination(self, name: str) -> str:
        return files.join(self.workdir, name)

    def write_result(self, name: str, result: Result) -> None:
        files.write_json(self.out(name), result.to_json())

    def work(self, name: str) -> str:
        return files.join(self.path, "work", name)

    def finished(self, step: str) -> set[str]:
        names = files.children(files.join(self.path, "done", step))
        return {name.removesuffix(".json") for name in names if name.endswith(".json")}

    def finish(self, step: str, part: object, result: Any) -> None:
        files.write_json(files.join(self.path, "done", step, f"{part}.json"), result, indent=None)

    def result(self, step: str, part: object) -> Any:
        return files.read_json(files.join(self.path, "done", step, f"{part}.json"))

    def start(self, layout: str, create: Callable[[], object]) -> None:
        """Create the draft's stores, unless an interrupted run did so with this same layout."""
        if self.result("layout", 0) != layout:
            files.remove(files.join(self.path, "done", "layout"))
            for step in set(files.children(files.join(self.path, "done"))):
                files.remove(files.join(self.path, "done", step))
            create()
            self.finish("layout", 0, layout)

    def once(self, step: str, action: Callable[[], object]) -> None:
        """Do something that an interrupted run may already have done."""
        if not self.finished(step):
            action()
            self.finish(step, 0, None)


@dataclass(frozen=True)
class Workdir:
    root: str

    def path(self, name: str) -> str:
        return files.join(self.root, name)

    def private(self, *names: str) -> str:
        return files.join(self.root, ".ppgasp", *names)

    def lock(self, on_wait: Callable[[], None]) -> AbstractContextManager[None]:
        return exclusive(self.private("lock"), on_wait)

    def record(self, stage: str) -> Record | None:
        """The record of a stage whose results are all in place, as they were written."""
        record = self.last_record(stage)
        return record if record and record["published"] and not self.faults(record) else None

    def last_record(self, stage: str) -> Record | None:
        record = files.read_json(self.private("stages", f"{stage}.json"))
        if record is not None:
            check_version(self.root, record)
        return record  # type: ignore[no-any-return]

    def faults(self, record: Record, read: bool = False) -> dict[str, str]:
        """The outputs that are "missing" or "changed". Records of earlier releases have no seals."""
        found, seals = {}, record.get("seals", {})
        for name in record["outputs"]:
            if not files.exists(self.path(name)) or self._only_shards(name):
                found[name] = "missing"
            elif name in seals and not is_intact(self.path(name), seals[name], read):
                found[name] = "changed"
        return found

    def _only_shards(self, name: str) -> bool:
        """On an object store, a store's shards are in place before it is published."""
        if not (name.endswith(".zarr") and files.is_remote(self.root)) or files.exists(self.path(f"{name}/zarr.json")):
            return False
        return all(map(is_shard, files.tree(self.path(name))))

    def keep_changed(self, stage: str) -> list[str]:
        """Copy the stage's changed files to changed/, as the changes may be someone's work."""
        record = self.last_record(stage)
        names = [name for name, fault in self.faults(record).items() if fault == "changed"] if record else []
        for name in names:
            files.duplicate(self.path(name), self.private("changed", name))
        return names

    def verify(self, record: Record, read: bool = False) -> None:
        for name in record["outputs"]:
            if name.endswith(".zarr"):
                FieldStore(self.path(name)).verify(read)

    def draft(self, stage: str, key: str) -> Draft:
        """The draft with this key, as an interrupted run left it. Other drafts of the stage are dropped."""
        check_held()
        folder = self.private("drafts", stage)
        if set(files.children(folder)) - {key[:16]}:
            self.discard_drafts(stage)
        return Draft(files.join(folder, key[:16]), self.root)

    def has_draft(self, stage: str) -> bool:
        return bool(files.children(self.private("drafts", stage)))

    def discard_drafts(self, stage: str) -> None:
        # Moved aside first: a half-deleted draft would still claim to have its finished parts.
        folder, bin_ = self.private("drafts", stage), self.private("discarded")
        if files.is_remote(folder):
            for name in files.children(folder):
                files.remove(files.join(folder, name, "whole.json"))
                files.remove(files.join(folder, name, "done"))
            files.remove(folder)
        elif os.path.exists(folder):
            files.remove(bin_)
            os.rename(folder, bin_)
            files.remove(bin_)

    def check_ours(self, names: list[str]) -> None:
        owned = files.read_json(self.private("owned.json")) or []
        for name in names:
            path = self.path(name)
            if not files.exists(path):
                continue
            is_store = name.endswith(".zarr") and not self._only_shards(name)
            ours = store_attributes(path) is not None if is_store else name in owned
            if not ours:
                raise InputError(
                    f"{path} is in the way, and ppgasp did not write it. Move it, or choose another workdir."
                )

    def reserve(self, names: list[str]) -> None:
        """Before a stage is built, as its stores' shards may go straight to their place."""
        self.check_ours(names)
        self._claim([name for name in names if name.endswith(".zarr") and files.is_remote(self.root)])

    def _claim(self, names: list[str]) -> None:
        owned = files.read_json(self.private("owned.json")) or []
        if not set(names) <= set(owned):
            files.write_json(self.private("owned.json"), sorted({*owned, *names}))

    def publish(self, stage: str, draft: Draft, record: Record) -> Record:
        outputs = _outputs(draft)
        for name in outputs:
            if name.endswith(".zarr"):
                for leftover in files.tree(draft.out(name)):
                    if leftover.endswith(".partial"):
                        files.remove(files.join(draft.out(name), leftover))
                FieldStore(draft.out(name)).verify()
        check_held()
        self.check_ours(outputs)
        self._claim(outputs)
        previous = self.last_record(stage) or {"outputs": []}
        record = record | {VERSION_KEY: FORMAT_VERSION, "outputs": outputs, "published": True, "seals": {}}
        journal = {"record": record, "dropped": sorted(set(previous["outputs"]) - set(outputs))}
        files.write_json(files.join(draft.path, "whole.json"), journal, indent=None)
        return self._install(stage, draft, journal)

    def recover(self) -> None:
        """Finish any publication that was cut short."""
        for stage in files.children(self.private("drafts")):
            for key in files.children(self.private("drafts", stage)):
                draft = Draft(self.private("drafts", stage, key), self.root)
                if journal := files.read_json(files.join(draft.path, "whole.json")):
                    self._install(stage, draft, journal)

    def _install(self, stage: str, draft: Draft, journal: Json) -> Record:
        """Safe to repeat from any point."""
        record, place = journal["record"], self.private("stages", f"{stage}.json")
        files.write_json(place, record | {"published": False}, indent=None)
        remove_sidecars(self.root, [*record["outputs"], *journal["dropped"]])
        for name in record["outputs"]:
            if not files.exists(draft.out(name)):
                continue
            places = self.path(name), draft.work(f"old-{files.name_of(name)}")
            if name.endswith(".zarr"):
                FieldStore(draft.out(name)).move_to(*places)
            else:
                replace(draft.out(name), *places)
        for name in journal["dropped"]:
            files.remove(self.path(name))
        plain = [name for name in record["outputs"] if not name.endswith(".zarr") and files.exists(self.path(name))]
        sealed: Record = record | {"seals": {name: seal_of(self.path(name)) for name in plain}}
        files.write_json(place, sealed, indent=None)
        self.discard_drafts(stage)
        return sealed

    def adopt(self, stage: str, source: "Workdir", record: Record) -> Record:
        """Take over another workdir's result without computing it again."""
        self.discard_drafts(stage)
        draft = self.draft(stage, record["fingerprint"])
        self.reserve(record["outputs"])
        for name in record["outputs"]:
            if name.endswith(".zarr"):
                FieldStore(source.path(name)).copy_to(draft.out(name), self.path(name))
            else:
                files.duplicate(source.path(name), draft.out(name))
        return self.publish(stage, draft, record)


def top_names(outputs: Iterable[str]) -> list[str]:
    """As a listing of the workdir shows them: a folder stands for its files."""
    return list(dict.fromkeys(name.partition("/")[0] + "/" * ("/" in name) for name in outputs))


def _outputs(draft: Draft) -> list[str]:
    """Stores count as one output each; other folders are shared with the user, so their files count singly."""
    names = []
    for name in files.children(draft.out("")):
        plain_folder = files.is_folder(draft.out(name)) and not name.endswith(".zarr")
        names += [f"{name}/{inner}" for inner in files.tree(draft.out(name))] if plain_folder else [name]
    return [name for name in names if not name.endswith(".partial")]
