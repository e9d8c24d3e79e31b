"""What one start of a run made public besides its models, and what its operator calls it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fedrdq import checks
from fedrdq.errors import SettingsError

# Together they fit one line of a ledger, even at the 12 bytes that JSON takes for an emoji.
TEXT_LIMITS = {"name": 200, "purpose": 1000, "data": 1000}
MAX_DISCLOSURES = 20
MAX_DISCLOSED_CHARACTERS = 3000


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """Facts that decide which guarantee holds. All are published. None means "not recorded": the weaker claim.

    Attributes:
        population_declared: True if the population was fixed beforehand, False if the nodes were counted.
        quorum: How many nodes had to be connected for the run to start.
        turned_away: Whether more nodes came than the population has room for.
        federated_evaluation: Whether clients were asked for metrics, which carry no noise.
        name, purpose, data: The operator's own words, or empty.
        disclosures: Sentences on whatever else was treated as public, or published without noise.
    """

    population_declared: bool | None = None
    quorum: int | None = None
    turned_away: bool = False
    federated_evaluation: bool | None = None
    name: str = ""
    purpose: str = ""
    data: str = ""
    disclosures: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("population_declared", "turned_away", "federated_evaluation"):
            value = getattr(self, name)
            if not isinstance(value, bool) and (value is not None or name == "turned_away"):
                raise SettingsError(f"{name} must be true or false, not {type(value).__name__}")
        if self.quorum is not None:
            object.__setattr__(self, "quorum", checks.whole("quorum", self.quorum, at_most=2**63))
        for name, limit in TEXT_LIMITS.items():
            _check_text(name, getattr(self, name), limit)
        object.__setattr__(self, "disclosures", _sentences(self.disclosures))

    def to_dict(self) -> dict[str, Any]:
        """The fields, as JSON holds them."""
        return dataclasses.asdict(self) | {"disclosures": list(self.disclosures)}


def _check_text(name: str, text: object, limit: int) -> None:
    if not isinstance(text, str):
        raise SettingsError(f"{name} must be text, not {type(text).__name__}")
    if len(text) > limit:
        raise SettingsError(f"{name} may have at most {limit:,} characters, not {len(text):,}")


def _sentences(given: object) -> tuple[str, ...]:
    sentences = [given] if isinstance(given, str) else given
    if not isinstance(sentences, list | tuple) or len(sentences) > MAX_DISCLOSURES:
        raise SettingsError(f"disclosures must be a list of at most {MAX_DISCLOSURES} sentences")
    for sentence in sentences:
        _check_text("a disclosure", sentence, MAX_DISCLOSED_CHARACTERS)
    _check_text("the disclosures together", "".join(sentences), MAX_DISCLOSED_CHARACTERS)
    return tuple(sentence for sentence in sentences if sentence.strip())
