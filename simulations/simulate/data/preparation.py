"""From a user's data to a model's inputs and targets.

Guarantee: for a given held-out part and header, the description, the test arrays, `expected_rows` and `public` do not
depend on the other rows, and each of those becomes inputs by itself. They can at most make the file unreadable.
"""

import collections
import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedrdq.errors import InputError, SettingsError
from fedrdq.simulations.simulate.data import features, labels, spellings
from fedrdq.simulations.simulate.data.data_options import HELD_OUT, DataOptions
from fedrdq.simulations.simulate.data.held_out import HeldOut
from fedrdq.simulations.simulate.data.prepared import Prepared
from fedrdq.simulations.simulate.data.sources import read_table
from fedrdq.simulations.simulate.data.table import Cells, Table, listed, name_key

_FORMAT = {"format": "fedrdq-preprocessing", "version": 1}
_USUAL_LABELS = ("y", "label", "labels", "target", "targets")
_PUBLIC = (
    "The columns' types, their scaling, the lists of categories and classes and the choice of task come from the "
    "held-out part alone, and the model is tested on it. The columns' names and the number of clients are public too."
)


def prepare(source: Any, options: DataOptions, rng: np.random.Generator) -> Prepared:
    """Read a path, a pandas DataFrame or a mapping of arrays. `rng` draws the held-out part."""
    with _naming(source):
        table = read_table(source, options)
        if not table.rows:
            raise InputError("it has no rows of data")
        label_name = _label_name(table, options)
        client_name = None if options.client is None else table.find(options.client, "--client")
        if client_name == label_name:
            raise SettingsError(f"--label and --client are both {label_name!r}")
        cells = table.columns[label_name]
        cells = table.columns[label_name] = (
            cells if isinstance(cells, Cells) else labels.from_one_hot(label_name, cells)
        )
        names = _input_names(table, options, {label_name, client_name})
        owners = None if client_name is None else _owners(table, client_name)
        held, expected_rows, sentence = _hold_out(table, owners, options, rng)
        private = ~held if owners is None else ~held & (owners >= 0)
        _notice_rows(table, ~held & ~private, "no client")

        public = HeldOut(table, [label_name, *names], held, options)
        label = labels.fit_label(public, label_name, options.task)
        fitted = _fit(table, public, names, table.find_all(options.categorical, "--categorical"))
        targets, labelled = labels.encode_label(cells, label)
        _notice_rows(table, (held | private) & ~labelled, "no label, or one that the held-out part lacks")
        train, test = np.flatnonzero(private & labelled), np.flatnonzero(held & labelled)
        if not len(train):
            raise InputError("no row with a label is left for training. Check --label, --client and --held-out")
        inputs = features.encode(table, fitted, np.concatenate([train, test]))
    roster = None if owners is None else np.unique(owners[private])
    return Prepared(
        train_inputs=inputs[: len(train)],
        train_targets=targets[train],
        test_inputs=inputs[len(train) :],
        test_targets=targets[test],
        owners=None if roster is None or owners is None else np.searchsorted(roster, owners[train]),
        clients=None if roster is None else len(roster),
        classes=tuple(label["classes"]) if "classes" in label else None,
        target_mean=label.get("mean", 0.0),
        target_scale=label.get("scale", 1.0),
        expected_rows=expected_rows,
        description=_FORMAT | {"label": label, "features": fitted},
        public=(sentence, _PUBLIC),
        notices=tuple(table.notices),
    )


def model_inputs(source: Any, description: Mapping[str, Any], **options: Any) -> np.ndarray:
    """The inputs of a saved model for new rows, which need no label. `options` may be `sheet` and `encoding`."""
    if not isinstance(description, Mapping) or any(description.get(key) != value for key, value in _FORMAT.items()):
        raise InputError(f"the description must be the content of a preprocessing.json of version {_FORMAT['version']}")
    fitted = description["features"]
    with _naming(source):
        table = read_table(source, dataclasses.replace(DataOptions(**options), label=fitted[0]["column"]))
        return features.encode(table, fitted, np.arange(table.rows))


@contextlib.contextmanager
def _naming(source: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source if isinstance(source, str | os.PathLike) else 'the data'}: {error}") from None


def _label_name(table: Table, options: DataOptions) -> str:
    """Beside an array of inputs, the label may go unnamed."""
    if options.label is not None:
        return table.find(options.label, "--label")
    others = [name for name, column in table.columns.items() if isinstance(column, Cells) and name != options.client]
    usual = [name for name in table.columns if name_key(name) in _USUAL_LABELS] or others
    if len(usual) != 1 or all(isinstance(column, Cells) for column in table.columns.values()):
        raise SettingsError(f"--label is needed, to name the column to predict: {listed(list(table.columns))}")
    return usual[0]


def _input_names(table: Table, options: DataOptions, taken: set[str | None]) -> list[str]:
    taken = taken | table.find_all(options.ignore, "--ignore")
    names = [name for name in table.columns if name not in taken]
    arrays = [name for name in names if isinstance(table.columns[name], np.ndarray)]
    if len(arrays) > 1:
        raise InputError(f"any of {listed(arrays)} could be the inputs. Leave out the others with --ignore")
    if arrays and len(names) > 1:
        table.notices.append(f"The inputs are {arrays[0]!r}, without {listed([n for n in names if n != arrays[0]])}.")
    return arrays or names


def _owners(table: Table, name: str) -> np.ndarray:
    """Each row's client, or -1. Spellings of one name are merged, since a client split in two is less protected."""
    cells = table.columns[name]
    if not isinstance(cells, Cells):
        raise InputError(f"--client is {name!r}, which holds more than one value for each row")
    keys = spellings.keys(cells.values)
    named = spellings.positions(keys, spellings.MISSING) < 0
    in_order = pc.dictionary_encode(keys).indices.to_numpy()[cells.codes]
    return pc.dictionary_encode(pa.array(in_order, mask=~named[cells.codes])).indices.fill_null(-1).to_numpy()


def _hold_out(
    table: Table, owners: np.ndarray | None, options: DataOptions, rng: np.random.Generator
) -> tuple[np.ndarray, int, str]:
    """The held-out rows, a public estimate of the others' number, and a sentence for the report.

    Each unit is drawn by itself, since a fixed share would give away the exact number of the others.
    """
    if table.held_out is not None:
        if options.held_out is not None:
            raise SettingsError("--held-out has no effect, since the data has test arrays of its own")
        rows = int(float(f"{np.count_nonzero(~table.held_out):.1g}"))
        sentence = "The data's own test arrays are the held-out part, which counts as public and is not protected."
        return table.held_out, rows, f"{sentence} So does the number of training rows, rounded to one digit."
    chance = options.held_out or HELD_OUT
    if owners is None or options.unit == "record":
        unit, count, held = "row", table.rows, rng.random(table.rows) < chance
    else:
        unit, count = "client", int(owners.max()) + 1
        held = np.append(rng.random(count) < chance, False)[owners]
    if not held.any():
        raise InputError(f"none of its {count:,} {unit}s was drawn for the held-out part. Raise --held-out")
    sentence = f"Each {unit} was held out with probability {chance:g}. That part counts as public and is not protected."
    return held, max(round(int(held.sum()) * (1 - chance) / chance), 1), sentence


def _fit(table: Table, public: HeldOut, names: list[str], categorical: set[str]) -> list[features.Feature]:
    fitted, left_out = [], collections.defaultdict(list)
    for name in names:
        feature = features.fit(public, name, name in categorical)
        if isinstance(feature, str):
            left_out[feature].append(name)
        else:
            fitted.append(feature)
    reasons = [f"Left out as {reason}: {listed(columns)}." for reason, columns in left_out.items()]
    if not fitted:
        raise InputError(" ".join(["no column is left to learn from.", *reasons]))
    table.notices += reasons
    return fitted


def _notice_rows(table: Table, dropped: np.ndarray, lack: str) -> None:
    if dropped.any():
        first = table.place(int(dropped.argmax()))
        table.notices.append(f"{dropped.sum():,} row(s) are left out for having {lack}, such as {first}.")
