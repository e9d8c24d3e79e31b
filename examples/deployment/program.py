"""One program of a deployment: its log, its failure and its restart."""

import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from processes import Processes, flower_environment

RESTART_SECONDS = 5


class DeploymentError(Exception):
    """A part of the deployment failed. The text says which, and why."""


class Program:
    """nginx or one of Flower's programs, with a log of its own."""

    def __init__(self, processes: Processes, command: Sequence[object], home: Path, log: Path) -> None:
        self.log = log
        self._start = lambda: processes.start(command, flower_environment(home), log)
        self._process: subprocess.Popen[bytes] = self._start()
        self._restart_at: float | None = None

    def has_exited(self) -> bool:
        return self._process.poll() is not None

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def failure(self, what: str) -> DeploymentError:
        last_lines = "\n".join(f"    {line}" for line in self.output().strip().splitlines()[-10:])
        return DeploymentError(f"{self.log.stem} {what}. The end of {self.log}:\n{last_lines}")

    def keep_running(self) -> None:
        """Start it again a few seconds after it exits, as a service manager would."""
        if self._restart_at is None and self.has_exited():
            print(f"{self.log.stem} has exited; restarting it in {RESTART_SECONDS} s", flush=True)
            self._restart_at = time.monotonic() + RESTART_SECONDS
        elif self._restart_at is not None and time.monotonic() >= self._restart_at:
            self._process, self._restart_at = self._start(), None
