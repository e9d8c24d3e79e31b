"""The progress bar."""

import shutil
import sys

from tqdm import tqdm

from fedrdq.accounting.digits import round_up
from fedrdq.accounting.guarantee import certified_epsilon
from fedrdq.simulations.simulate.task import Task
from fedrdq.strategies.server.strategy import RoundSummary

_LAYOUT = "round {n_fmt}/{total_fmt} |{bar}| {remaining}{postfix}"
_LINES_IN_A_LOG = 10


class ProgressBar:
    """Shows the latest accuracy, the ε certified so far and the mean bits per parameter.

    Where standard error is not a terminal, it prints about ten plain lines in place of a bar.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._accuracy: float | None = None
        columns, rows = shutil.get_terminal_size()  # Some terminals report no size, and tqdm would then draw nothing.
        self._bar = tqdm(total=task.settings.rounds, bar_format=_LAYOUT, disable=None, ncols=columns - 1, nrows=rows)

    def show(self, summary: RoundSummary) -> None:
        """Count one more round."""
        rounds = self._task.settings.rounds
        self._accuracy = summary.metrics.get("accuracy", self._accuracy)
        if not self._bar.disable:
            self._bar.set_postfix_str(self._figures(summary.round), refresh=False)
            self._bar.update()
        elif summary.round % -(-rounds // _LINES_IN_A_LOG) == 0 or summary.round in (1, rounds):
            print(f"round {summary.round}/{rounds}, {self._figures(summary.round)}", file=sys.stderr)

    def close(self) -> None:
        """Leave the bar in its last state."""
        self._bar.close()

    def _figures(self, rounds: int) -> str:
        task = self._task
        bits = task.traffic.bits_per_parameter(task.parameters)
        accuracy = [] if self._accuracy is None else [f"accuracy {self._accuracy:.3f}"]
        return ", ".join([*accuracy, self._privacy(rounds), *([f"{bits:.3f} bit/parameter"] if bits else [])])

    def _privacy(self, rounds: int) -> str:
        """Rounds differ at most in their clipping norm, which does not change their cost."""
        settings = self._task.settings
        if settings.seed is not None:
            return "not private"
        epsilon = certified_epsilon([(self._task.plan, rounds)], settings.delta)
        return "no guarantee" if epsilon is None else f"ε {round_up(epsilon, 3):g}"
