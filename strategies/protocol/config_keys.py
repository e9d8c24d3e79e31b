"""Reading settings from Flower's run config and node config, which they share with the app's own keys."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fedrdq import checks, parsing
from fedrdq.errors import SettingsError
from fedrdq.strategies.protocol.logs import setup_logger

Reader = Callable[[str, Any], Any]
"""Turns a key and its value, as typed, into the setting's value."""

_PREFIX = "rdq"
_PREFIXES = re.compile(f"^(fed)?{_PREFIX}")
_CLOSE = 0.8
_OTHER_LIBRARIES_PREFIXES = re.compile("^(target|dp|privacy)+")
_PRIVACY_WORDS = re.compile(r"\b(eps|[lr]?dp|dpsgd|dpfedavg|[εδσ])\b")
_PRIVACY_PARTS = re.compile(
    "epsilon|delta|sigma|priva|nois[ey]|clip|sensitivity|budget|collu[ds]|population|quantile|accountant|poisson|rdq|rqd"
    "|sampl(e|ing)(rat|prob|frac)|(max|grad|gradient|update|l2)norm|norm(bound|max|limit|threshold)|l2bound"
    "|expectedbatch|allow(eval|quer)|federatedeval"
)
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")


def number(key: str, value: object) -> object:
    """A number, perhaps written as text: "1e-5", "3%" or "100/3000"."""
    return _from_text(parsing.number, key, value)


def amount(key: str, value: object) -> object:
    """A number of things that need not be whole, perhaps written as text: "1,000" or "2.5"."""
    return _from_text(parsing.amount, key, value)


def population(key: str, value: object) -> object:
    """As `count`. TOML reads 3.000 as a decimal before we see it, so a small decimal is refused too."""
    if isinstance(value, float) and 1 <= value < 1000:
        raise SettingsError(f"{key} is the decimal {value:.3f}, which is ambiguous. Write the number without a point")
    return count(key, value)


def names(key: str, value: object) -> list[str]:
    """Names with commas between them."""
    return [name.strip() for name in text(key, str(value)).split(",")]


def groups(key: str, value: object) -> list[list[str]]:
    """Groups of names, as in "embedding.weight = head.weight, a = b = c"."""
    return [[name.strip() for name in group.split("=")] for group in names(key, value)]


def count(key: str, value: object) -> object:
    """A whole number, perhaps written as text: "3000" or "3,000"."""
    return _from_text(parsing.count, key, value)


def flag(key: str, value: object) -> bool:
    """true or false, yes or no, on or off, 1 or 0."""
    spelling = str(value).strip().casefold()
    if spelling not in (*_TRUE, *_FALSE):
        raise SettingsError(f"{key} must be true or false, not {value!r}")
    return spelling in _TRUE


def text(key: str, value: object) -> str:
    """Text, without the spaces around it."""
    if not isinstance(value, str):
        raise SettingsError(f"{key} must be text, not {value!r}")
    return value.strip()


def read_settings(
    config: Mapping[str, Any],
    readers: Mapping[str, Reader],
    *,
    ignore: Collection[str] = (),
    prefixed_only: Collection[str] = (),
) -> dict[str, Any]:
    """The settings that `config` holds, under the names that `readers` gives them.

    Case, hyphens, underscores and a leading "rdq" make no difference to a key. A key that has the prefix, or
    is close to a setting's name, must be a setting. The rest are the app's, and so are those in `ignore` and
    the bare forms of those in `prefixed_only`; but any other that speaks of privacy gets a warning. "" and "none"
    leave a setting out, since TOML has no null.
    """
    skipped = {checks.fold(key) for key in (*ignore, *prefixed_only)}
    bare = [name for name in readers if name not in prefixed_only]
    keys: dict[str, str] = {}
    for key in config:
        if checks.fold(key) in skipped:
            continue
        name = _setting_of(key, list(readers), bare)
        if name is None and _speaks_of_privacy(key):
            setup_logger.warning(
                "The config key %r looks like a privacy setting, but fedrdq has none of that name here, so it has no "
                "effect on privacy",
                key,
            )
        if name is not None and keys.setdefault(name, key) != key:
            raise SettingsError(f"{keys[name]!r} and {key!r} are the same setting; keep one")
    return {name: readers[name](key, config[key]) for name, key in keys.items() if not _is_unset(config[key])}


def _setting_of(key: str, known: list[str], bare: list[str]) -> str | None:
    spelling, prefixed = _PREFIXES.subn("", _letters(key))
    by_spelling = {checks.fold(name): name for name in (known if prefixed else bare)}
    if spelling in by_spelling:
        return by_spelling[spelling]
    close = _resembled(spelling, list(by_spelling), 0.6 if prefixed else _CLOSE)
    if close:
        meant = (f"{_PREFIX}-" if prefixed else "") + by_spelling[close].replace("_", "-")
        raise SettingsError(f"unknown setting {key!r}. Did you mean {meant!r}?")
    if prefixed:
        raise SettingsError(f"unknown setting {key!r}. The settings are {', '.join(known).replace('_', '-')}")
    return None


def _letters(key: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", key)).casefold()


def _speaks_of_privacy(key: str) -> bool:
    words = re.sub(r"[\W\d_]|(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", key)).casefold()
    return bool(_PRIVACY_WORDS.search(words) or _PRIVACY_PARTS.search(_letters(key)))


def _resembled(spelling: str, options: list[str], cutoff: float) -> str | None:
    """The option that `spelling` was probably meant to be. Any name for ε counts, since it matters most."""
    if "epsilon" in options and (spelling in ("eps", "ε", "dpeps", "targeteps") or "epsilon" in spelling):
        return "epsilon"
    spelling = _OTHER_LIBRARIES_PREFIXES.sub("", spelling)
    return next(iter(difflib.get_close_matches(spelling, options, n=1, cutoff=cutoff)), None)


def _is_unset(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().casefold() in ("", "none"))


def _from_text(read: Callable[[str], object], key: str, value: object) -> object:
    try:
        return read(value) if isinstance(value, str) else value
    except SettingsError as error:
        raise SettingsError(f"{key}: {error}") from None
