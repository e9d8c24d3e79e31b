"""Reading numbers as people type them, in a flag or in a config."""

import re

from fedrdq.errors import SettingsError


def number(text: str) -> float:
    """Read 0.03, 3e-2, 3% or 100/3000. A comma could mean two things, so it is refused."""
    plain = text.strip().replace("−", "-")
    try:
        if plain.endswith("%"):
            return float(plain[:-1]) / 100
        numerator, slash, denominator = plain.partition("/")
        return float(numerator) / float(denominator) if slash else float(plain)
    except (ValueError, ZeroDivisionError):
        hint = "; write decimals with a point, and thousands without a comma" if "," in text else ""
        raise SettingsError(f"{text!r} is not a number{hint}") from None


def count(text: str) -> int:
    """Read 3000, 3,000, 3_000 or 3e3."""
    plain = text.strip()
    if re.fullmatch(r"-?\d{1,100}|[1-9]\d{0,2}(,\d{3}){1,30}", plain):
        return int(plain.replace(",", ""))
    value = number(plain)
    if not value.is_integer():
        raise SettingsError(f"{text!r} is not a whole number")
    return int(value)
