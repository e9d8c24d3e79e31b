"""The report as one HTML page that needs no script and makes no request."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2

from fedrdq.accounting import RoundPlan
from fedrdq.report import charts, plot_geometry
from fedrdq.report.numbers import rounded_up
from fedrdq.report.summary import Summary

_LISTED_STRETCHES = 4
_LABELS = {
    **{field.name: field.name.replace("_", " ").capitalize() for field in dataclasses.fields(RoundPlan)},
    "unit": "Unit of privacy",
    "population": "Population, at most",
    "slots": "Noise slots",
    "block": "Block size",
    "weibull_k": "Weibull k",
    "count_noise": "Adaptive clipping: noise on the count",
    "flwr": "Flower",
    "numpy": "NumPy",
    "numba": "Numba",
    "payload-format": "Payload format",
}
_SILO_LABELS = {"population": "Silos", "sample_rate": "Sample rate of records"}
_DELTA_PARTS = {
    "gaussian": ("Gaussian curve", "What is left for the mechanism's own ε–δ curve."),
    "overflow": ("Overflow", "The cost of the chance that a cohort is larger than the noise slots."),
    "floor": ("Variance floor", "The chance that a block's noise is below the floor that the proof assumes."),
    "kl": ("KL slack", "The distance between the real noise and Gaussian noise."),
    "numerics": ("Numerics", "An allowance for floating-point error in the accounting."),
}


def render(summary: Summary) -> str:
    """The page for `summary`. Names and versions come from a file that anyone may have written: all is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(up=rounded_up, shown=_shown)
    of_silos = any(stretch["value"] == "record" for stretch in summary["settings"].get("unit", ()))
    page = environment.get_template("page.jinja").render(
        report=summary,
        statement=re.split(r"(\(ε = .*?\))", summary["statement"]),
        frame=plot_geometry,
        settings=_rows(summary["settings"], _LABELS | _SILO_LABELS if of_silos else _LABELS),
        software=_rows(summary["software"], _LABELS),
        delta_parts=[
            (*_DELTA_PARTS.get(name, (name, "")), amount)
            for name, amount in summary["accounting"]["delta_parts"].items()
            if amount > 0
        ],
        privacy_plots=charts.privacy(summary),
        accuracy_plots=charts.accuracy(summary),
        operator_plots=charts.traffic(summary),
    )
    return page.encode(errors="replace").decode()  # JSON can spell a lone surrogate, UTF-8 cannot


def _rows(stretches: dict[str, list[Summary]], labels: Mapping[str, str]) -> list[tuple[str, list[str]]]:
    """A label and some lines for each name that was ever set."""
    return [
        (labels.get(name, name), _lines(values))
        for name, values in stretches.items()
        if any(stretch["value"] is not None for stretch in values)
    ]


def _lines(stretches: Sequence[Summary]) -> list[str]:
    values = [stretch["value"] for stretch in stretches]
    if len(values) == 1:
        return [_shown(values[0])]
    if len(values) <= _LISTED_STRETCHES:
        return [f"{_shown(stretch['value'])} in {_rounds(stretch)}" for stretch in stretches]
    numbers = [value for value in values if isinstance(value, int | float)]
    if len(numbers) == len(values):
        spread = f"{_shown(min(numbers))} to {_shown(max(numbers))}"
    else:
        spread = ", ".join(dict.fromkeys(map(_shown, values)))
    return [spread, f"first {_shown(values[0])}, last {_shown(values[-1])}", f"{len(values) - 1:,} changes"]


def _rounds(stretch: Summary) -> str:
    first, last = stretch["first"], stretch["last"]
    return f"round {first:,}" if first == last else f"rounds {first:,}–{last:,}"


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.5g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "none" if value is None else str(value)
