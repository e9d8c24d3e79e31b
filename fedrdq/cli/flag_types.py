"""The readers of `fedrdq.parsing` as argparse types, so that an error names its flag."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from fedrdq import parsing
from fedrdq.errors import SettingsError

_Value = TypeVar("_Value")


def _as_type(read: Callable[[str], _Value]) -> Callable[[str], _Value]:
    def convert(text: str) -> _Value:
        try:
            return read(text)
        except SettingsError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


number, amount, count = _as_type(parsing.number), _as_type(parsing.amount), _as_type(parsing.count)
