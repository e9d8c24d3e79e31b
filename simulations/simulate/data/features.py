"""How each column becomes a model's inputs. A feature is a dict of JSON, fitted to the held-out part alone."""

import math
import re
from typing import Any

import numpy as np

from fedrdq.errors import InputError
from fedrdq.simulations.simulate.data import size_limits, spellings
from fedrdq.simulations.simulate.data.held_out import HeldOut
from fedrdq.simulations.simulate.data.table import Cells, Table

Feature = dict[str, Any]

MOSTLY = 0.9
FEW = 20
_DEVIATIONS = 5.0
_CATEGORIES, _NAMED_CATEGORIES = 100, 2_000
_CHUNK_NUMBERS = 2**22
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uuid|zip|postcode|rownames?)|^index|^unnamed: \d+)$|[a-z](Id|ID)$")


def fit(public: HeldOut, name: str, categorical: bool) -> Feature | str:
    """The column's feature, or the reason why it has none."""
    if name in public.arrays:
        return _fit_array(name, public.arrays[name])
    values, codes = public.cells[name]
    if not categorical and not _IDENTIFIER.search(name):
        for kind in ("number", "truth", "date"):
            feature: Feature = {"column": name, "kind": kind, "decimal": ".", "dates": "day-first"}
            parsed = parse(values, feature)
            share = public.share(name, parsed)
            if share >= MOSTLY or (share >= 0.5 and np.isfinite(parsed).sum() > FEW):
                if kind == "date":
                    feature = {"column": name, "kind": kind, "dates": public.date_order(name)}
                else:
                    feature = {"column": name, "kind": kind, "decimal": public.decimal_mark(name)}
                return _fit_scale(feature, parse(values, feature)[codes])
    tally = public.tally(name)
    if not categorical and len(tally) > max(FEW, tally.total() / 2):
        return "an identifier or free text"
    if len(tally) + (tally.total() < len(codes)) < 2:
        return "constant"
    commonest = sorted(tally, key=lambda key: (-tally[key], key))[: _NAMED_CATEGORIES if categorical else _CATEGORIES]
    return {"column": name, "kind": "category", "categories": sorted(commonest)}


def parse(values: Any, feature: Feature) -> np.ndarray:
    """The values of a column of numbers, truths or dates, with NaN for those that are none."""
    if feature["kind"] == "date":
        return spellings.days(values, feature["dates"])
    parsed = spellings.numbers(values, feature["decimal"])
    return np.where(np.isnan(parsed), spellings.truths(values), parsed) if feature["kind"] == "truth" else parsed


def _fit_scale(feature: Feature, column: np.ndarray) -> Feature | str:
    known = column[np.isfinite(column)]
    gaps = len(known) < len(column)
    if known.min() == known.max() and not gaps:
        return "constant"
    steps = np.diff(known)
    if (
        feature["kind"] == "number"
        and len(known) > FEW
        and steps.min() > 0
        and steps.mean() < 100
        and not (known % 1).any()
    ):
        return "a running number"
    scale = float(known.std()) if known.min() < known.max() else 1.0
    return feature | {"mean": float(known.mean()), "scale": scale or 1.0, "missing": gaps}


def _fit_array(name: str, array: np.ndarray) -> Feature:
    """Each entry of a vector has its own scale. Images and the like have one, so that they keep their look."""
    axis, shape = 0 if array.ndim == 2 else None, list(array.shape[1:])
    known = np.abs(array, dtype=np.float64) < 1e100
    count = np.maximum(known.sum(axis), 1)
    mean = np.sum(array, axis, np.float64, where=known) / count
    scale = np.sqrt(np.square(np.where(known, array - mean, 0)).sum(axis) / count)
    scale = np.where(scale > 1e-9 * np.abs(mean), scale, 1.0)
    return {"column": name, "kind": "array", "shape": shape, "mean": mean.tolist(), "scale": scale.tolist()}


def encode(table: Table, features: list[Feature], rows: np.ndarray) -> np.ndarray:
    """The inputs for these rows. Each depends on its own row and on `features` alone, and lies within ±5."""
    if features[0]["kind"] == "array":
        return _encode_array(table, features[0], rows)
    widths = [len(feature["categories"]) if "categories" in feature else 1 + feature["missing"] for feature in features]
    size_limits.check_inputs(len(rows), sum(widths))
    inputs = np.zeros((len(rows), sum(widths)), np.float32)
    for feature, start in zip(features, np.cumsum([0, *widths]), strict=False):
        cells = table.columns[table.find(feature["column"], "an input")]
        if not isinstance(cells, Cells):
            raise InputError(f"{feature['column']!r} must hold one value for each row")
        codes = cells.codes[rows]
        if feature["kind"] == "category":
            found = spellings.positions(spellings.keys(cells.values), feature["categories"])[codes]
            inputs[np.flatnonzero(found >= 0), start + found[found >= 0]] = 1
            continue
        parsed = parse(cells.values, feature)
        inputs[:, start] = standardize(parsed, feature)[codes]
        if feature["missing"]:
            inputs[:, start + 1] = np.isnan(parsed)[codes]
        unread = np.isnan(parsed)
        unread[unread] = ~spellings.missing(cells.values.filter(unread), of_numbers=True)
        if len(odd := np.flatnonzero(unread[cells.codes])):
            table.notices.append(
                f"{len(odd):,} cell(s) of {feature['column']!r} are no {feature['kind']} and count as empty, "
                f"such as {cells.values[cells.codes[odd[0]]].as_py()[:60]!r} in {table.place(odd[0])}."
            )
    return inputs


def standardize(numbers: np.ndarray, feature: Feature) -> np.ndarray:
    """What is missing takes the mean."""
    with np.errstate(over="ignore"):
        scaled = (numbers - np.asarray(feature["mean"])) / np.asarray(feature["scale"])
    return np.nan_to_num(scaled, copy=False).clip(-_DEVIATIONS, _DEVIATIONS)


def _encode_array(table: Table, feature: Feature, rows: np.ndarray) -> np.ndarray:
    array, shape = table.columns[table.find(feature["column"], "the input")], tuple(feature["shape"])
    if not isinstance(array, np.ndarray) or array.shape[1:] != shape:
        raise InputError(f"each row of {feature['column']!r} must have the shape {shape}")
    inputs = np.empty((len(rows), *shape), np.float32)
    step = max(_CHUNK_NUMBERS // math.prod(shape), 1)
    for start in range(0, len(rows), step):
        inputs[start : start + step] = standardize(array[rows[start : start + step]], feature)
    return inputs
