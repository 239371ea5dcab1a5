import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfbo.tables.text import decimal_marks, number


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_reads_the_same_however_it_is_spelled(x):
    for text, mark in [(repr(x), "."), (repr(x).replace(".", ","), ","), (f"{x:.17E}".replace("E", "D"), None)]:
        assert number(text, mark) == x


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.0-100", 1e-100), ("1 234,5", 1234.5), ("1.234,5", 1234.5), ("1,234,567", 1234567), ("5.", 5)],
)
def test_other_spellings(text, value):
    assert number(text) == value


@pytest.mark.parametrize("text", ["1,234", "1.234", "1,2,3", "1 2", "2024-01-02", "5%", "1_000", "", "e5", "1.2.3"])
def test_what_is_doubtful_is_refused(text):
    with pytest.raises(ValueError, match="ambiguous|not a number"):
        number(text)


@pytest.mark.parametrize("grouped", [False, True])
def test_a_trailing_comma_marks_nothing(grouped):
    assert [number(text, ".", grouped) for text in ("0.231,", "1.231,", "1.231,,", "5,")] == [0.231, 1.231, 1.231, 5]
    assert decimal_marks(["5,", "1.231,"]) == set()
    for text in ("0.231,5", "0,231.5", "0 231"):
        with pytest.raises(ValueError, match="not a number"):
            number(text, ",", grouped)
