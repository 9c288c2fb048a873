import pytest

from hcvopt.io.html import shown
from hcvopt.io.quantities import number, one, per, percent, quantity


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2963878000, "2.964 billion"),
        (194437.868, "194,400"),
        (999_960, "1 million"),
        (1000, "1,000"),
        (-0.00018183, "-0.0001818"),
        (-0.0, "0"),
        (3.2e-9, "3.2e-09"),
        (float("nan"), ""),
    ],
)
def test_numbers_have_separators_and_four_digits(value, text):
    assert number(value) == text


def test_units_stand_where_people_put_them():
    assert quantity(-1.25e8, "$ per year") == "-$125 million per year"
    assert quantity(1500, "DALYs") == "1,500 DALYs"
    assert quantity(0.5, "fraction") == "0.5"
    assert per("€", "life years gained") == "€ per life year gained"
    assert one("DALYs averted") == "DALY averted"


def test_only_certainty_reads_as_certain():
    assert list(map(percent, (1, 0.9999, 0.25, 1e-6, 0))) == [
        "100%",
        "over 99.9%",
        "25%",
        "under 0.01%",
        "0%",
    ]


def test_zero_is_shown_without_a_sign():
    assert [shown(-0.0), shown(-1e-30)] == ["0", "-1e-30"]
