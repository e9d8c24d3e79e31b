"""The dry run: the updates' norms, and short trials that find a clipping norm. It looks at the data without noise."""

import math
import sys
from typing import NamedTuple

import numpy as np

from fedrdq.errors import InputError
from fedrdq.simulations import models
from fedrdq.simulations.simulate import references
from fedrdq.simulations.simulate.outcomes import DryRun
from fedrdq.simulations.simulate.task import Task
from fedrdq.strategies.protocol import randomness

_QUANTILES = (0.1, 0.5, 0.9)
_SAMPLED_NORMS = 200
_RUNG, _FIRST_RUNGS, _MOST_RUNGS = 3, 4, 8
_MOST_NOISE = 1.0  # On one weight over the whole run. More drowns the weights of any usual model.


class _Effort(NamedTuple):
    """How many clients or records a trial trains on: in all, but no fewer than so many in a round."""

    in_all: int
    in_a_round: int


_EFFORTS = {"client": _Effort(3000, 20), "record": _Effort(20_000, 100)}


def dry_run(task: Task) -> DryRun:
    """Try clipping norms a factor of three apart, from the median norm down, and further while the last is best."""
    first = _norms(task)
    scores: dict[float, float] = {}
    trained: dict[float, Task] = {}
    top = min(first[0.5], _MOST_NOISE / _noise_per_weight(task))
    waiting = [top / _RUNG**step for step in range(_FIRST_RUNGS)]
    while waiting:
        bound = float(f"{waiting.pop(0):.2g}")
        print(f"Trying the clipping norm {bound:g}", file=sys.stderr)
        trained[bound] = _trial(task, bound)
        scores[bound] = trained[bound].score()
        best = max(scores, key=scores.__getitem__)
        trained = {best: trained[best]}
        if not waiting and len(scores) < _MOST_RUNGS:
            waiting = [best * _RUNG] * (best == max(scores)) + [best / _RUNG] * (best == min(scores))
    return DryRun(
        clipping_norm=best,
        first_norms=first,
        last_norms=_norms(trained[best]),
        scores=dict(sorted(scores.items())),
        metric=task.metric,
        floor=task.floor(),
    )


def _noise_per_weight(task: Task) -> float:
    """What the whole run adds, for a clipping norm of 1."""
    settings = task.settings
    step = (settings.learning_rate if settings.unit == "record" else 1.0) / (1 - settings.momentum)
    return task.plan.noise_multiplier * step * math.sqrt(settings.rounds) / task.expected_batch


def _trial(task: Task, bound: float) -> Task:
    """All the rounds and all the noise, but a share of each round's clients or records."""
    trial, rounds, effort = task.afresh(), task.affordable_rounds, _EFFORTS[task.settings.unit]
    thinning = min(1.0, max(effort.in_all / rounds, effort.in_a_round) / task.expected_batch)
    references.train_in_float32(trial, [bound] * rounds, task.plan.noise_multiplier, thinning)
    return trial


def _norms(task: Task) -> dict[float, float]:
    """Quantiles of the norms of the clients' updates, or of the records' gradients, at the task's model."""
    weights, seed = models.weights(task.model), randomness.derive(task.entropy, "norms")
    if task.settings.unit == "client":
        vectors = references.updates(task, weights, min(1.0, _SAMPLED_NORMS / task.shards.clients), 0, seed)
    else:
        rows = len(task.shards.examples.targets)
        drawn = randomness.poisson_sample(rows, min(1.0, _SAMPLED_NORMS / rows), seed)
        vectors = (references.gradient(task, weights, row) for row in drawn[:, None])
    norms = np.array([np.linalg.norm(vector.astype(float)) for vector in vectors])
    norms = np.nan_to_num(norms[norms != 0], nan=np.inf, posinf=np.inf)
    if np.isfinite(norms).sum() <= len(norms) / 2:
        raise InputError("most updates are zero or not finite, so no clipping norm can help. Lower --learning-rate")
    return dict(zip(_QUANTILES, np.quantile(norms, _QUANTILES, method="lower").tolist(), strict=True))
