from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from hcvopt import ProblemError, fit
from hcvopt.io.dates import elapsed, read_dates
from hcvopt.io.output import write_table
from tests.evidence.models import DECAY

ROWS = [(1, 74), (2.5, 50), (4, 28), (7, 13), (9, 6)]
DAYS = [(1, 74), (2, 50), (4, 28), (7, 13), (9, 6)]
START = date(2024, 2, 26)


def fitted(data, **more):
    arguments = {"observe": {"cases": "x"}, "noise": "poisson"} | more
    return fit(DECAY, data, {"k": (0.01, 5)}, **arguments).log_likelihood


def frame(rows):
    return pd.DataFrame(rows, columns=["time", "cases"])


def saved(folder, text):
    (path := folder / "data.csv").write_text(text, "utf-8")
    return path


@pytest.mark.parametrize(
    "text",
    [
        "time;cases\n1;74\n2,5;50\n4;28\n7;13\n9;6\n",
        "Weekly report, ward 3\n\nTime (days)\tCases\n1\t74\n\n2.5\t50\n4\t28\n7\t13\n9\t6\n\n",
        "cases,t\n6,9\n74,1\nNA,3\n28,4\n,5\n50,2.5\n13,7\nn/a,10\n",
        "day,cases,note,beds\n1,74,,x\n2.5,50,late,3\n4,28\n7,13\n9,6\nNA,NA\n",
    ],
)
def test_files_as_people_keep_them(text, tmp_path):
    assert fitted(saved(tmp_path, text)) == pytest.approx(fitted(frame(ROWS)), rel=1e-10)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%a, %B %d, %Y"])
def test_dates_count_from_the_origin(form, tmp_path):
    lines = [f'"{START + timedelta(day):{form}}",{cases}' for day, cases in DAYS]
    path = saved(tmp_path, "\n".join(["date,cases", *lines]))
    assert fitted(path, origin="2024-02-26") == fitted(frame(DAYS))


def test_frames_and_workbooks(tmp_path):
    plain = frame(DAYS)
    dated = plain.assign(time=pd.Timestamp(START) + pd.to_timedelta(plain["time"], "D"))
    dated.to_excel(tmp_path / "dated.xlsx", index=False)
    indexed = plain.set_index("time")
    for data in (
        indexed,
        indexed["cases"],
        plain.to_dict("list"),
        plain.astype("Int64").reindex(range(7)),
        plain.astype(str),
        dated,
        dated.set_index("time"),
        tmp_path / "dated.xlsx",
        write_table(tmp_path / "plain.xlsx", plain),
    ):
        assert fitted(data, origin=START) == fitted(plain)


def test_replicates_share_their_interval():
    once, twice = frame(ROWS), frame(ROWS + ROWS)
    totals = {"observe": {"cases": "total(k*x)"}}
    assert fitted(twice, **totals) == pytest.approx(2 * fitted(once, **totals))


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("time,cases\n1,5\n11,3", {}, "row 3, column 'time': the time 11 is outside the horizon"),
        ("time,cases\n-1,5\n1,3", {}, "row 2, column 'time': the time -1 is outside"),
        ("time,cases\n2,5\n1,-3", {}, "row 3, column 'cases': -3 is not a count"),
        ("time,cases\n1,5.5\n2,3", {}, "row 2, column 'cases': 5.5 is not a count"),
        ("time,cases\n1,5\n2,0", {"noise": "lognormal"}, "row 3, column 'cases': 0 is not above"),
        ("time,cases\n1,5\n2,<5", {}, "row 3, column 'cases': '<5' is not a number"),
        ("time,cases\n1,5\n,3", {}, "row 3, column 'time': this row has a value, but no time"),
        ("time,cases\n1,NA\n2,", {}, "'cases' holds no numbers"),
        ("time,case\n1,5", {}, "there is no column 'cases'. Did you mean 'case'"),
        ("when,cases\n1,5", {}, "needs a column headed 'time'"),
        ("time,x,y\n1,5,3", {"observe": None}, "the column 'y' is not a state"),
        ("date,cases\n2024-02-27,5", {}, "row 2, column 'date': this is a date.*origin"),
        ("date,cases\n45349,5", {"origin": START}, "row 2, column 'date': 45349 is a number"),
        ("date,cases\n27/02/24,5", {"origin": START}, "row 2.*not a whole date"),
        ("date,cases\n01/03/2024,5", {"origin": START}, "row 2, column 'date'.* is ambiguous"),
        ("date,cases\n27/02/2024,5\n02/28/2024,4", {"origin": START}, "row 3.*otherwise"),
        ("date,cases\n2024-02-27,5\n2024-02-30,4", {"origin": START}, "row 3.*not a whole date"),
        ("date,cases\n2024-02-27,5", {"origin": "1/2/2024"}, "origin: '1/2/2024' is ambiguous"),
        (
            "time,cases,n\n1,5,9\n2,7,6",
            {"noise": "binomial", "trials": {"cases": "n"}},
            "row 3, column 'cases': 7 is more than the size of its sample",
        ),
        (
            "time,cases,n\n1,5,9\n2,7,",
            {"noise": "binomial", "trials": {"cases": "n"}},
            "row 3, column 'n': a sample size",
        ),
    ],
)
def test_errors_name_the_cell(text, more, message, tmp_path):
    with pytest.raises(ProblemError, match=message):
        fitted(saved(tmp_path, text), **more)


def test_errors_in_frames():
    with pytest.raises(ProblemError, match="has no times"):
        fitted(frame(ROWS)[["cases"]])
    with pytest.raises(ProblemError, match="row 1, column 'cases': inf is not a finite number"):
        fitted(frame([(1, 2), (2, np.inf)]))


def test_months_and_years_are_the_calendars():
    texts = ["2020-01-31", "29 Feb 2020", "31st January 2025", "2020-01-31 12:00"]
    first, month, years, noon = read_dates(texts, str)
    assert elapsed(first, month, "month") == 1
    assert elapsed(first, years, "year") == 5
    assert elapsed(first, noon, "week") == 1 / 14
    assert elapsed(datetime(2020, 1, 1), datetime(2020, 7, 2), "year") == 0.5
