"""`fedrdq calibrate`: the least noise that meets a privacy budget."""

import argparse

from fedrdq import accounting
from fedrdq.cli.account import show
from fedrdq.cli.flag_types import number
from fedrdq.cli.plan_flags import add_run_arguments, run_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--epsilon", metavar="E", type=number, required=True, help="the budget for the whole run")
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    show(accounting.plan_run(epsilon=args.epsilon, **run_options(args)), args)
    return 0
