"""The table that leads from the ideal ε to the certified one."""

from dataclasses import dataclass

from fedrdq.accounting.digits import round_up
from fedrdq.report.numbers import rounded_up
from fedrdq.report.summary import Summary

_COSTS = {
    "colluders": ("Colluders", "The adversary may know their share of the noise."),
    "overflow": ("Cohort overflow", "A sampled cohort may be larger than the noise slots."),
    "quantizer": ("Quantizer", "The variance of its noise differs a little from block to block."),
}


@dataclass(frozen=True)
class Step:
    """A row: what it adds to ε, and the ε so far. Either may be empty."""

    label: str
    meaning: str
    adds: str = ""
    epsilon: str = ""


def from_ideal_to_certified(summary: Summary) -> list[Step]:
    """The rows of the table. Without a guarantee, or where runs' ε were summed, only its ends and the KL slack."""
    accounting = summary["accounting"]
    parts, certified = accounting["epsilon_parts"], accounting["epsilon"]
    ideal = _level(accounting["epsilon_gaussian"])
    rows = [Step("Ideal Gaussian ε", "Exactly Gaussian noise and no colluders. A yardstick only.", epsilon=ideal)]
    reached = parts.get("gaussian", 0.0)
    for name, (label, meaning) in (_COSTS | {"kl": _slack(summary)}).items():
        if parts and (parts[name] > 0 or name != "overflow"):
            reached = min(reached + parts[name], certified)
            rows.append(Step(label, meaning, _added(parts[name]), _level(reached)))
        elif name == "kl":
            rows.append(Step(label, meaning))
    label = "ε without the seed" if summary["ledger"]["seeded"] else "Certified ε"
    meaning = "The sum of the runs' own ε." if summary["method"] == "summed" else "For the quantizer's real noise."
    return [*rows, Step(label, meaning, epsilon="none" if certified is None else _level(certified))]


def _slack(summary: Summary) -> tuple[str, str]:
    accounting = summary["accounting"]
    label = f"KL slack in nats ({'upper bound' if accounting['kl_is_bound'] else 'estimate'})"
    rests_on_it = any(stretch["value"] == "weibull" for stretch in summary["settings"].get("shaping", ()))
    meaning = "How far the noise of all rounds is from Gaussian."
    return (
        f"{label}: {rounded_up(accounting['kl_nats'])}",
        meaning
        if rests_on_it
        else f"{meaning} The proof is of the real noise, so the certified ε does not rest on it.",
    )


def _level(epsilon: float) -> str:
    """With its trailing zeros, so that the column lines up."""
    return f"{round_up(epsilon):#.4g}" if 0.001 <= epsilon < 999 else rounded_up(epsilon)


def _added(amount: float) -> str:
    return f"+{round_up(max(amount, 1e-4), 3 if amount >= 0.01 else 1):,g}" if amount > 0 else "0"
