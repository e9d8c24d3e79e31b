"""Showing a child's output where `print` would show it, as in a notebook."""

import codecs
import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def echoed(name: str, scratch: Path) -> Iterator[tuple[IO[bytes] | None, Callable[[], None]]]:
    """For "stdout" or "stderr": the file that the child is to write to, and a function that shows what is new in it.

    While the stream is still the process's own, the child inherits it, and so can draw a bar on a terminal.
    """
    stream = getattr(sys, name)
    if stream is None or stream is getattr(sys, f"__{name}__"):
        yield None, lambda: None
        return
    decode = codecs.getincrementaldecoder("utf-8")(errors="replace").decode
    with (scratch / name).open("ab") as sink, (scratch / name).open("rb") as source:

        def show() -> None:
            if text := decode(source.read()):
                stream.write(text)
                stream.flush()

        try:
            yield sink, show
        finally:
            show()
