"""The record of a run's privacy spending. docs/ledger.md describes its format."""

from fedrdq.ledger.contents import Entry, Snapshot
from fedrdq.ledger.model_digest import digest_model
from fedrdq.ledger.reader import read_ledger
from fedrdq.ledger.run_facts import RunFacts
from fedrdq.ledger.writer import Ledger

LEDGER_NAME = "ledger.jsonl"

__all__ = ["LEDGER_NAME", "Entry", "Ledger", "RunFacts", "Snapshot", "digest_model", "read_ledger"]
