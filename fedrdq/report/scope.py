"""What the guarantee covers and what it leaves out, in words that are true of every round."""

from collections.abc import Iterator, Sequence

from fedrdq.accounting import RoundPlan
from fedrdq.lattices.moments import moment_bounds
from fedrdq.report.claim import Claim
from fedrdq.report.numbers import counted, rounded_up

_UNITS = {
    "client": "One client, with all of its data, over all rounds. A person whose data is on several clients "
    "is protected only as a group, with a larger ε and δ.",
    "record": "One record of one silo, over all rounds. A person with several records is protected only as "
    "a group, with a larger ε and δ.",
}
_POPULATIONS = {
    True: "Declared beforehand, as a public bound.",
    False: "Counted from the nodes that connected, so the count is public.",
    None: "Not recorded, so it is taken as counted from the nodes that connected.",
}
_EVALUATIONS = {
    True: "On. The server received metrics without noise. They are not in this report, and must not be published.",
    False: "Off.",
    None: "Not recorded, so it is taken as on. Its metrics have no noise, and are not in this report.",
}


def scope(plans: Sequence[RoundPlan], claim: Claim | None) -> dict[str, str]:
    """The unit of privacy, the neighbouring relation, the trust model and the facts behind them."""
    if claim is None:
        return {}
    return {
        "unit": _UNITS[claim.unit],
        "neighbours": _neighbours(plans, claim),
        "trust": "Central. The server is trusted: it holds the keys, so it sees each update with only a "
        "small share of the noise, and it must sample, fill the empty noise slots and keep the ledger "
        f"honestly. {_collusion(claim)}",
        "population": _POPULATIONS[claim.population_declared]
        + " More nodes came, and were left out." * claim.turned_away,
        "quorum": "Not recorded, so it is taken as the whole population."
        if claim.quorum is None
        else f"The start shows that at least {counted(claim.quorum, claim.member)} had connected.",
        "federated_evaluation": _EVALUATIONS[claim.federated_evaluation],
    }


def not_protected(plans: Sequence[RoundPlan], claim: Claim | None) -> list[str]:
    """What the guarantee leaves out."""
    of_silos = claim is not None and claim.unit == "record"
    others = "any silo's records" if of_silos else "another client's data or presence"
    evaluation = "" if claim and claim.federated_evaluation is False else ", federated evaluation included"
    return [
        "Nothing is hidden from the server, or from someone who can read its memory.",
        *_whole_members(claim),
        "The length and timing of messages, and who was sampled, which an observer of the network can see. "
        "The certified ε does not cover an adversary who knows these.",
        "Data that decides whether a reply arrives. The proof assumes that arrival depends neither on the "
        f"reply's noise nor on {others}.",
        f"Cohort sizes, example counts and metrics computed by clients{evaluation}. They carry no noise.",
        "The settings in this report, the starting model, and the data on which the server evaluates. All count as "
        "public" + ("; a sample rate worked out from the number of records would reveal it." if of_silos else "."),
        "Any use of the same data that this report does not cover, such as other runs and tuning. Settings "
        "and the number of rounds count as fixed in advance; only adaptive clipping is accounted for.",
        "Leaks through floating-point rounding or broken cryptography. The proof assumes exact arithmetic "
        "and keystreams that cannot be told from random.",
        *_sampled_moments(plans),
    ]


def _whole_members(claim: Claim | None) -> Iterator[str]:
    if claim and claim.unit == "record":
        yield "A silo as a whole: that it took part, and what its records have in common."
    elif claim and claim.presence_gap:
        yield f"That a client took part, because {claim.presence_gap}."


def _sampled_moments(plans: Sequence[RoundPlan]) -> Iterator[str]:
    for lattice in sorted({plan.lattice for plan in plans}):
        if not (moments := moment_bounds(lattice)).exact:
            yield (
                f"An error in the {lattice} cell's moments, which are sampled. Their confidence limits fail with "
                f"probability at most {rounded_up(moments.failure_probability)}, which is not part of δ."
            )


def _collusion(claim: Claim) -> str:
    colluders, member = claim.colluders, claim.member
    if colluders == 0:
        return f"The {member}s are trusted too: each knows its own noise, and all of it is counted."
    if colluders == 1:
        return f"The guarantee holds against any one other {member}, but not against several that collude."
    return f"The guarantee holds against up to {colluders:,} other {member}s that collude, but not more."


def _neighbours(plans: Sequence[RoundPlan], claim: Claim) -> str:
    if claim.unit == "record":
        return "Two datasets that differ by one record, added to or removed from one silo."
    if claim.protects_presence:
        relation = (
            f"Two federations of at least {claim.quorum:,} and at most {claim.population:,} clients that differ by "
            "one client, added or removed. An absent client looks like one whose updates are replaced by zero."
        )
    else:
        relation = (
            f"Two runs with the same federation, of at most {max(plan.population for plan in plans):,} clients, in "
            "one of which one client's updates are replaced by zero."
        )
    sampled = {plan.sample_rate < 1 for plan in plans}
    secretly = " Each client is sampled independently and in secret." * (True in sampled)
    return relation + secretly + " In rounds without sampling, every connected client is asked." * (len(sampled) > 1)
