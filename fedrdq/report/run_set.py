"""The runs that one report covers, with each charged round counted exactly once."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fedrdq.errors import InputError, LedgerError
from fedrdq.ledger import LEDGER_NAME, Entry, Snapshot, read_ledger

SHAREABLE_LEDGER_NAME = "ledger-shareable.jsonl"
MAX_RUNS = 1000

RunPaths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


@dataclass(frozen=True)
class CountedRun:
    """A ledger, and how many of its first rounds another one already has, as after a folder was copied."""

    path: Path
    ledger: Snapshot
    shared: int = 0


@dataclass(frozen=True)
class RunSet:
    """Runs in an order that does not depend on how they were named, and the paths that only repeated one."""

    runs: Sequence[CountedRun]
    repeats: Sequence[tuple[Path, Path]]

    @property
    def entries(self) -> list[Entry]:
        """Every round that counts, run after run."""
        return [entry for run in self.runs for entry in run.ledger.entries[run.shared :]]

    @property
    def seeded(self) -> bool:
        """Whether any run was seeded."""
        return any(run.ledger.seeded for run in self.runs)

    @property
    def report_id(self) -> str:
        """The ledger's id, or one made of all the ids."""
        return _joined([run.ledger.ledger_id for run in self.runs])[:32]

    @property
    def digest(self) -> str:
        """The ledger's digest, or one made of all the digests."""
        return _joined([run.ledger.digest for run in self.runs])


def read_runs(given: RunPaths) -> RunSet:
    """Read the ledgers of one or more folders or files. A copy of a run, or of its beginning, is left out."""
    paths = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not 1 <= len(paths) <= MAX_RUNS:
        raise InputError(f"a report covers from 1 to {MAX_RUNS:,} runs, not {len(paths):,}")
    read = [CountedRun(path, read_ledger(path)) for path in (find_ledger(Path(each)) for each in paths)]
    kept: list[CountedRun] = []
    repeats = []
    for run in sorted(read, key=_fullness, reverse=True):
        relatives = [other for other in kept if other.ledger.ledger_id == run.ledger.ledger_id]
        if original := next((other for other in relatives if _repeats(run.ledger, other.ledger)), None):
            repeats.append((run.path, original.path))
        else:
            shared = max((_shared_rounds(run.ledger, other.ledger) for other in relatives), default=0)
            kept.append(CountedRun(run.path, run.ledger, shared))
    _check_units(kept)
    return RunSet(sorted(kept, key=_place), repeats)


def find_ledger(run: Path) -> Path:
    """A folder's shareable copy is never taken unasked: it may be older than a ledger that was lost."""
    if not run.is_dir():
        return run
    if not (run / LEDGER_NAME).exists():
        copy = run / SHAREABLE_LEDGER_NAME
        hint = f". To report on the shareable copy, name the file: {copy}" if copy.exists() else ""
        raise LedgerError(f"the folder {run} holds no {LEDGER_NAME}{hint}")
    return run / LEDGER_NAME


def _joined(texts: Sequence[str]) -> str:
    return texts[0] if len(texts) == 1 else hashlib.sha256(" ".join(sorted(texts)).encode()).hexdigest()


def _fullness(run: CountedRun) -> tuple[object, ...]:
    ledger = run.ledger
    notes = sum(bool(note) for entry in ledger.entries for note in (entry.model, entry.saved, entry.public))
    return ledger.rounds, ledger.seeded, notes, ledger.shareable(), any(entry.operator for entry in ledger.entries)


def _place(run: CountedRun) -> tuple[str, str, str]:
    first = next(iter(run.ledger.entries), None)
    day, name = (first.date, first.facts and first.facts.name) if first else (None, None)
    return day or "", name or "", run.ledger.ledger_id


def _agree(one: Entry, other: Entry) -> bool:
    """Two copies that were both resumed may charge alike, but their fresh noise gives other models and figures."""
    same_charge = (one.plan, one.date, one.facts, one.software) == (other.plan, other.date, other.facts, other.software)
    same_model = one.model == other.model or None in (one.model, other.model)
    return same_charge and same_model and all(other.public.get(name, at) == at for name, at in one.public.items())


def _repeats(short: Snapshot, long: Snapshot) -> bool:
    same_terms = (short.epsilon, short.delta) == (long.epsilon, long.delta) and (long.seeded or not short.seeded)
    return same_terms and all(map(_agree, short.entries, long.entries))


def _shared_rounds(one: Snapshot, other: Snapshot) -> int:
    """The rounds up to the last common model. Without such proof that a round is shared, it counts twice."""
    shared = 0
    for mine, theirs in zip(one.entries, other.entries, strict=False):
        if not _agree(mine, theirs):
            break
        if mine.model and mine.model == theirs.model:
            shared = mine.round
    return shared


def _check_units(runs: Sequence[CountedRun]) -> None:
    paths = {run.ledger.entries[0].plan.unit: run.path for run in runs if run.ledger.rounds}
    if len(paths) > 1:
        raise InputError(
            f"{paths['client']} protects a client and {paths['record']} a record, so their ε do not add up. "
            "Report on the runs of each unit apart"
        )
