"""The records that the writer proposes, from what its caller gives."""

import datetime
import math
import numbers
from collections.abc import Mapping, Sequence

from fedrdq.accounting.plan import RoundPlan
from fedrdq.ledger.contents import Entry, Header
from fedrdq.ledger.framing import FORMAT_VERSION, Record
from fedrdq.ledger.run_facts import RunFacts


def today() -> str:
    """The day in UTC. A finer time would show how long a round took, which depends on who took part."""
    return datetime.datetime.now(datetime.UTC).date().isoformat()


def charge(
    header: Header, entries: Sequence[Entry], plan: RoundPlan, software: Mapping[str, str], facts: RunFacts | None
) -> Record:
    """The charge that follows `entries`, with only what differs from the last of them."""
    last = entries[-1] if entries else Entry(0, plan, header.software)
    record: Record = {"charge": last.round + 1}
    if header.version == 1 and last.date is None:  # The header stays, and with it every earlier digest.
        record["version"] = FORMAT_VERSION
    if (day := today()) != last.date:
        record["date"] = day
    if not entries:
        record["plan"] = plan.to_dict()
    elif plan != last.plan:
        earlier = last.plan.to_dict()
        record["plan"] = {name: value for name, value in plan.to_dict().items() if value != earlier[name]}
    if software != last.software:
        record["software"] = software
    if facts != last.facts:
        record["facts"] = None if facts is None else facts.to_dict()
    return record


def figures(given: Mapping[str, object]) -> Record:
    """The figures that are single values, as JSON can hold them."""
    return {name: _plain(value) for name, value in given.items() if not isinstance(value, list | tuple)}


def _plain(value: object) -> object:
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else None
    return value
