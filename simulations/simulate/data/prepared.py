"""Users' data, ready to train on."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Prepared:
    """The clients share the training rows. The test rows are the held-out part, which counts as public.

    Attributes:
        train_inputs, test_inputs: Finite float32, one row of any shape for each example. Stored integers are int64.
        train_targets, test_targets: Indices into `classes`, or for regression standardized float32.
        owners: Each training row's client, from 0 to `clients` - 1, if a column names them. A client may have no row.
        test_clients: The number of held-out clients, where each was drawn by itself. It is public.
        classes: None for regression, where a label is `target_mean` + `target_scale` × target.
        expected_rows: The number of training rows as the held-out part suggests it. The exact number is private.
        description: How a row becomes inputs, as JSON. It is public.
        public: Sentences for the privacy report.
        notices: Sentences for the operator alone, since they may count or quote private rows.
    """

    train_inputs: np.ndarray
    train_targets: np.ndarray
    test_inputs: np.ndarray
    test_targets: np.ndarray
    owners: np.ndarray | None
    clients: int | None
    test_clients: int | None
    classes: tuple[str, ...] | None
    target_mean: float
    target_scale: float
    expected_rows: int
    description: dict[str, Any]
    public: tuple[str, ...]
    notices: tuple[str, ...]
