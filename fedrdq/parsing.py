"""Reading numbers as people type them, in a flag or in a config. What could mean two things is refused."""

import re
import unicodedata

from fedrdq.errors import SettingsError

_GROUPED = re.compile(r"[1-9]\d{0,2}([, '’]\d{3}){1,30}")
_DOTTED = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_SUPERSCRIPT = re.compile("[⁺⁻⁰¹²³⁴-⁹]+$")
_POWER = re.compile(r"(?:(?P<factor>[^ *x×·]+) *[*x×·] *)?10 *(?:\^|\*\*) *[({]?(?P<exponent>[-+]?\d{1,4})[)}]?")


def number(text: str) -> float:
    """Read 0.03, 3e-2, 3×10^-2, 3% or 100/3,000. Outside a fraction a comma is refused, and so is 3.000."""
    plain = _plain(text)
    try:
        if plain.endswith("%"):
            return float(plain[:-1]) / 100
        numerator, slash, denominator = plain.partition("/")
        if slash:
            return _quantity(numerator.strip()) / _quantity(denominator.strip())
        if plain.endswith(".000"):
            _refuse_dotted(plain)
        return _decimal(plain)
    except SettingsError:
        raise
    except (ValueError, ZeroDivisionError):
        hint = "; write decimals with a point, and thousands without a comma" if "," in text else ""
        raise SettingsError(f"{text!r} is not a number{hint}") from None


def amount(text: str) -> float:
    """Read a number of things, which may be an average: 3,000 or 2.5, but not 2.500."""
    plain = _plain(text)
    _refuse_dotted(plain)
    return _quantity(plain) if _GROUPED.fullmatch(plain) else number(text)


def count(text: str) -> int:
    """Read 3000, 3,000, 3_000 or 3e3."""
    plain = _plain(text)
    if re.fullmatch(r"-?\d{1,100}", plain) or _GROUPED.fullmatch(plain):
        return int(re.sub(r"[^-\d]", "", plain))
    value = amount(text)
    if not value.is_integer():
        raise SettingsError(f"{text!r} is not a whole number")
    return int(value)


def _plain(text: str) -> str:
    with_caret = _SUPERSCRIPT.sub(lambda exponent: f"^{exponent[0]}", text.strip())
    return unicodedata.normalize("NFKC", with_caret).replace("−", "-")


def _decimal(plain: str) -> float:
    power = _POWER.fullmatch(plain)
    return float(f"{power['factor'] or 1}e{power['exponent']}" if power else plain)


def _quantity(plain: str) -> float:
    _refuse_dotted(plain)
    return float(re.sub(r"\D", "", plain)) if _GROUPED.fullmatch(plain) else _decimal(plain)


def _refuse_dotted(plain: str) -> None:
    if _DOTTED.fullmatch(plain):
        short = plain.rstrip("0").rstrip(".")
        decimal = "" if plain.count(".") > 1 else f", or {plain + '0' if short == plain else short} for the decimal"
        raise SettingsError(
            f"{plain!r} is ambiguous, since the point may separate thousands. Write {plain.replace('.', '')}{decimal}"
        )
