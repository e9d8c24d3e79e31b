"""Numbers as people type them."""

import pytest

from fedrdq.errors import SettingsError
from fedrdq.parsing import amount, count, number


@pytest.mark.parametrize(
    "text",
    [
        "1e-5",
        "10^-5",
        "10**-5",
        "10^(-5)",
        "10^{−5}",
        "10⁻⁵",
        "1x10^-5",
        "0.1 × 10^-4",
        "1/100,000",
        "1 / 100 000",
        "1/10^5",
    ],
)
def test_spellings_of_a_delta(text):
    assert number(text) == 1e-5


def test_decimals_with_three_places_are_still_decimals():
    assert [number(text) for text in ("1.125", "0.300", "0.000", "3.0000", "1/2.5")] == [1.125, 0.3, 0, 3, 0.4]


def test_numbers_of_things():
    assert [count(text) for text in ("3 000", "3'000", "3\u202f000", "3*10^3", "3000.0")] == [3000] * 5
    assert [amount(text) for text in ("1,000", "2.5")] == [1000, 2.5]


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (count, "3.000"),
        (count, "2.500"),
        (count, "1.000.000"),
        (amount, "1.500"),
        (number, "3.000"),
        (number, "1/60.000"),
        (number, "1.024/60000"),
    ],
)
def test_a_point_that_may_separate_thousands_is_refused(read, text):
    with pytest.raises(SettingsError, match="ambiguous"):
        read(text)


@pytest.mark.parametrize("text", ["1,000", "1/0,5", "10^", "2^-5", "1/2/3", "10^-5^2", ""])
def test_what_is_no_number(text):
    with pytest.raises(SettingsError, match="not a number"):
        number(text)
