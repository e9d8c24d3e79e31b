"""`fedrdq account`: the privacy guarantee of given settings."""

import argparse
import json
import textwrap
from collections.abc import Iterator

from fedrdq import accounting
from fedrdq.accounting import RoundPlan
from fedrdq.accounting.digits import round_up
from fedrdq.cli.flag_types import number
from fedrdq.cli.plan_flags import add_run_arguments, run_options
from fedrdq.lattices.moments import moment_bounds

_PARTS = {
    "gaussian": "Gaussian curve",
    "overflow": "overflow of the slots",
    "floor": "variance floor",
    "kl": "distance from Gaussian",
    "numerics": "floating point",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise-multiplier", metavar="Z", type=number, required=True, help="the sum's noise over the clipping norm"
    )
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    show(accounting.plan_run(noise_multiplier=args.noise_multiplier, **run_options(args)), args)
    return 0


def show(plan: RoundPlan, args: argparse.Namespace) -> None:
    """Print the guarantee of `args.rounds` rounds of `plan`, as text or JSON."""
    guarantee = accounting.account([(plan, args.rounds)], args.delta)
    if args.json:
        settings = {
            name: value for name, value in plan.to_dict().items() if name not in ("clipping_norm", "count_noise")
        }
        print(json.dumps(guarantee.to_dict() | settings, indent=2, allow_nan=False))
        return
    print(textwrap.fill(_headline(plan, guarantee), 100), end="\n\n")
    for label, value in _rows(plan, guarantee):
        print(f"{label:<32}{value}")


def _headline(plan: RoundPlan, guarantee: "accounting.Guarantee") -> str:
    if guarantee.epsilon is None:
        return f"There is no guarantee at δ = {guarantee.delta}: {guarantee.reason}."
    claim = (
        f"The released models are ({round_up(guarantee.epsilon):g}, {guarantee.delta})-differentially private "
        f"for each {plan.unit}. There is no privacy against the server."
    )
    return " ".join([claim, *_caveats(plan, guarantee)])


def _caveats(plan: RoundPlan, guarantee: "accounting.Guarantee") -> Iterator[str]:
    if plan.colluders == 0:
        yield f"With no colluders, the {'silos' if plan.unit == 'record' else 'clients'} are trusted too."
    if not (moments := moment_bounds(plan.lattice)).exact:
        yield (
            f"The bound uses confidence limits on the {plan.lattice} cell's moments, which are wrong with "
            f"probability at most {moments.failure_probability:g}."
        )
    if 1 - (1 - plan.sample_rate) ** guarantee.rounds <= guarantee.delta:
        yield (
            f"But δ covers the whole chance that a {plan.unit} is ever sampled, so this holds with any noise "
            f"and says nothing for a {plan.unit} that is. Use a smaller δ."
        )


def _rows(plan: RoundPlan, guarantee: "accounting.Guarantee") -> list[tuple[str, str]]:
    basis = "an upper bound" if guarantee.kl_is_bound else "an estimate, not a bound"
    route = "says nothing" if guarantee.delta_kl_route >= 1 else basis
    return [
        ("certified ε", "no guarantee" if guarantee.epsilon is None else f"{round_up(guarantee.epsilon):g}"),
        ("ideal Gaussian ε", f"{round_up(guarantee.epsilon_gaussian):g} (for comparison only)"),
        ("δ", f"{guarantee.delta}"),
        *((f"  {_PARTS[name]}", f"{part:.4g}") for name, part in guarantee.delta_parts.items() if part),
        ("KL slack", f"{round_up(guarantee.kl_nats):g} nats ({basis})"),
        ("δ added by the KL route", f"{round_up(guarantee.delta_slack):g}"),
        ("δ of the KL route at ideal ε", f"{round_up(guarantee.delta_kl_route):g} ({route})"),
        ("noise multiplier", f"{plan.noise_multiplier}"),
        ("slots", f"{plan.slots:,}, of which {plan.colluders:,} may collude"),
        ("channel", f"{plan.shaping}, {plan.lattice}, block {plan.block}"),
    ]
