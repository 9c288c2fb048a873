import datetime
import io
import random
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import hcvopt
from hcvopt import ModelWarning, ProblemError
from hcvopt.io import sheets
from hcvopt.io.numbers import readings
from hcvopt.io.tables import read_table

CLEAN = "region,beta,cost\nZürich,0.25,1200.5\nNorth,-0.5,2000000\n"
EXPECTED = {"region": ["Zürich", "North"], "beta": [0.25, -0.5], "cost": [1200.5, 2e6]}
ROWS = [list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]


@pytest.fixture
def read(tmp_path):
    def saved(content, names=("beta", "cost"), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, **options).to_dict("list")

    return saved


def workbook(**pages):
    book = openpyxl.Workbook()
    for title, rows in pages.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n,,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        CLEAN.replace("beta,cost", " Beta ,COST"),
        "Scenarios for 2030\nBy the cost team, draft 2\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        f"```csv\n{CLEAN}```",
        "region;beta;cost\nZürich;0,25;1.200,50 €\nNorth;−0,5;2.000.000 €\n",
        "region;beta;cost\nZürich;0,25;1\u202f200,5\nNorth;-0,5;2\u00a0000\u00a0000\n",
        'region,beta,cost\nZürich,25%,"$1,200.50"\nNorth,(0.5),"$2,000,000"\n',
        "region,beta,cost\nZürich,2.5E-01,CHF 1'200.50\nNorth,-.5,2×10⁶\n",
        workbook(data=ROWS),
        workbook(notes=[["Read me"]], data=[["Title"], [], *([None, *row] for row in ROWS)]),
    ],
    ids=lambda content: ascii(content[:2]),
)
def test_however_it_was_saved(read, content):
    assert read(content) == EXPECTED


def test_a_code_page_is_named_and_the_names_settle_which(read):
    with pytest.warns(ModelWarning, match="cp1252"):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    with pytest.warns(ModelWarning, match="cp1253"):
        assert read("β,cost\n1,2\n".encode("cp1253"), ["β"]) == {"β": [1], "cost": [2]}
    assert read("beta,name\n1,北京\n".encode("gbk"), encoding="gbk")["name"] == ["北京"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('beta,cost\n1,"1,234"\n', "row 2, column 'cost': '1,234' is ambiguous"),
        ("beta;cost\n1;2\n3;1.234\n", "row 3, column 'cost': '1.234' is ambiguous"),
        ("beta,cost\n1,2\n\n,3\n", "row 4, column 'beta': the cell is empty"),
        ("beta,cost\n1,n/a\n", "row 2, column 'cost': 'n/a' is not a number"),
        ("beta,cost\n1,1e999\n", "row 2, column 'cost': this number is too large"),
        ("beta,cots\n1,2\n1,3\n1,?\n", "row 4, column 'cots': '?' is not a number"),
        ("beta,Beta\n1,2\n", "row 1, column 2: 'beta' heads two columns"),
        ("beta,cost\n1,2,5\n", "row 2: has 3 cells, but the header has 2"),
        ('beta,cost\n1,"2\n', "row 2: cannot be split into cells"),
        ("bta\n1\n", "Did you mean 'beta'?"),
        ("1,2\n3,4\n", "expected a header"),
        ("name,cost\na,1\nb,2\nTotal,3\n", "row 4, column 'name': this row sums those above"),
        ("beta,cost\n", "no rows follow"),
        ("", "the table is empty"),
        (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel file"),
        (workbook(a=ROWS)[:200], "not a readable xlsx workbook"),
        (workbook(a=ROWS, b=ROWS), "the sheets 'a', 'b' each hold a table"),
        (workbook(a=[["beta", "cost"], [1, "=1+1"]]), "row 2, column 'cost'"),
    ],
    ids=lambda value: ascii(value[:10]),  # A workbook holds the time from its 11th byte on.
)
def test_doubt_is_refused_with_its_place(read, content, message):
    with pytest.raises(ProblemError, match=re.escape(message)) as caught:
        read(content)
    assert "table.csv" in str(caught.value)


def test_doubt_is_settled_by_other_cells_or_by_the_caller(read):
    assert read('cost\n"1,234"\n0.5\n') == {"cost": [1234, 0.5]}
    assert read("cost\n1,234\n0,5\n") == {"cost": [1.234, 0.5]}
    assert read('cost\n"1,234"\n', decimal=",") == {"cost": [1.234]}
    assert read('cost\n"1,234"\n', decimal=".") == {"cost": [1234]}
    assert read(workbook(a=[["cost"], [1]], b=ROWS), sheet="b") == EXPECTED


def test_names_that_differ_only_in_case(read):
    with pytest.raises(ProblemError, match="row 1, column 1: the header 's' is ambiguous"):
        read("s\n1\n", ["S", "s"])
    assert read("[s]\n1\n", ["S", "s"]) == {"s": [1]}
    assert read("s,S\n1,2\n", ["S", "s"]) == {"s": [1], "S": [2]}


def test_labels_pass_through_and_unknown_numbers_reach_the_caller(tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text("id,place,ALPHA,alfa\n007,NA,1,2\n")
    table = hcvopt.read_table(path, hcvopt.load("tresna"))
    expected = pd.DataFrame({"id": ["007"], "place": ["NA"], "alpha": [1.0], "alfa": [2.0]})
    pd.testing.assert_frame_equal(table, expected)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(ProblemError, match="limit of 2 rows"):
        read(CLEAN)
    monkeypatch.setattr(sheets, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ProblemError, match="unpacks to more"):
        read(workbook(a=ROWS))


def test_any_number_in_any_convention_keeps_its_value():
    generator = random.Random(0)
    for _ in range(2000):
        value = round(generator.uniform(-1, 1) * 10 ** generator.randint(0, 9), 2)
        group, mark = generator.choice([",.", ".,", " ,", "'.", "\u00a0,"])
        digits = f"{value:,.2f}".translate({ord(","): group, ord("."): mark})
        text = generator.choice(["{}", "${}", "{} €", "USD {}"]).format(digits)
        assert readings(text) == {mark: value}


@pytest.mark.filterwarnings("ignore::hcvopt.ModelWarning")
@pytest.mark.parametrize(
    ("clean", "count"), [(CLEAN.encode(), 2000), (workbook(a=ROWS), 150)], ids=["csv", "xlsx"]
)
def test_fuzzed_files_raise_only_problem_error(read, clean, count):
    generator = random.Random(0)
    pieces = [bytes([byte]) for byte in b'",;\t|\n\r\0\xff\x81\xe9 .-e9%()[]#']
    pieces += [text.encode() for text in ("sep=", "²", "٣", "€", "\ufeff", "beta", "")]
    refused = 0
    for _ in range(count):
        data = bytearray(clean)
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(data) + 1)
            data[at : at + generator.choice([0, 1, 1, 20])] = generator.choice(pieces)
        try:
            read(bytes(data))
        except ProblemError:
            refused += 1
    assert count / 4 < refused < count


PASTED = hcvopt.Problem(
    horizon=1,
    states={"x": 1},
    parameters={"β₁": 1, "Λ": 1, "n": 1},
    definitions={"λ": "β₁*x", "N": "n*x"},
    dynamics={"x": "Λ - λ/N"},
)


def test_greek_names_may_be_spelt_out(tmp_path):
    (path := tmp_path / "a.csv").write_text("Beta1,Lambda\n1,2\n")
    assert hcvopt.read_table(path, PASTED).to_dict("list") == {"β₁": [1], "Λ": [2]}


@pytest.mark.parametrize("header", ["N", "λ", "lambda"])
def test_a_definition_is_not_taken_for_the_parameter_in_another_case(tmp_path, header):
    (path := tmp_path / "a.csv").write_text(f"x,{header}\n1,2\n", "utf-8")
    assert list(hcvopt.read_table(path, PASTED)) == ["x", header]
    with pytest.raises(ProblemError, match=f"'{header}' is"):
        hcvopt.simulate_batch(PASTED, path)


def edited(data, *changes):
    """A workbook as another program would have saved it."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for change in changes:
                text = re.sub(*change, text)
            new.writestr(name, text)
    return out.getvalue()


SUMS = workbook(data=[["beta", "cost"], [1, 2], ["=A2+1", "=B2+1"]])
NO_VALUE, CALCULATED = "<v ?/>|<v></v>", ('fullCalcOnLoad="1"', "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SUMS, "sheet 'data', cell A3, row 3, column 'beta': this formula has no saved value"),
        (edited(SUMS, (NO_VALUE, "<v>0</v>")), "cell A3, row 3, column 'beta': this formula has"),
        (workbook(a=[["beta"], ["=1"]], notes=[["Version", 2]]), "sheet 'a', cell A2"),
        (workbook(a=[["beta", "cost"], [1, 2], ["#N/A"]]), "cell A3, row 3, column 'beta': this"),
        (workbook(a=[["name", "cost"], ["#REF!", 2]]), "holds the error #REF!"),
        ("beta,cost\n1,2\n#N/A,\n", "row 3, column 'beta': '#N/A' is not a number"),
        ("beta,cost\n1,2\n#DIV/0!\n", "row 3, column 'beta': '#DIV/0!' is not a number"),
        ("name,cost\n#1,2\n#2,\n", "row 3, column 'cost': the cell is empty"),
        ("a,1\nname,cost\nb,2\n", "row 1: numbers stand above the header"),
        ("beta\n1\n\nbeta,cost\n2,3\n", "row 2: numbers stand above the header"),
        ("beta,1\nname,note,cost\na,b,2\n", "row 1: numbers stand above the header"),
    ],
    ids=lambda value: ascii(value[:10]),
)
def test_no_row_that_holds_something_is_dropped(read, content, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        read(content)


def test_formulas_give_their_saved_values(read):
    assert read(edited(SUMS, (NO_VALUE, "<v>7</v>"))) == {"beta": [1, 7], "cost": [2, 7]}
    zeros = edited(SUMS, (NO_VALUE, "<v>0</v>"), CALCULATED)
    assert read(zeros) == {"beta": [1, 0], "cost": [2, 0]}
    blank = edited(SUMS, ("><f>", ' t="str"><f>'), CALCULATED)
    assert read(blank) == {"beta": [1], "cost": [2]}
    assert read(workbook(data=ROWS, notes=[["=TODAY()", "#N/A"]])) == EXPECTED


def test_comments_are_skipped(read):
    assert read(CLEAN + "# Checked in May\n") == EXPECTED
    with pytest.warns(ModelWarning, match="row 4: '#South' was skipped as a comment"):
        assert read(CLEAN + "#South\n") == EXPECTED


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("beta,cost", "beta (per day),Cost ($)"),
        CLEAN.replace("beta,cost", 'beta [1/d],"cost, USD per dose"'),
        CLEAN.replace("beta,cost", "beta_per_day,cost(€/day)"),
        "region,Zürich,North\nbeta (day⁻¹),0.25,-0.5\ncost,1200.5,2000000\n",
        workbook(a=[[None, "Title"], *([None, name, *row] for name, row in EXPECTED.items())]),
    ],
    ids=lambda content: ascii(content[:10]),
)
def test_units_in_headers_and_names_down_the_first_column(read, content):
    assert read(content, time_unit="days") == EXPECTED


def test_a_table_on_its_side_has_a_scenario_in_each_column(read):
    expected = {"scenario": ["low", "high"], "beta": [1, 2], "cost": [3, 4]}
    assert read("parameter,low,high\nbeta,1,2\ncost,3,4\n") == expected
    assert read("beta,1\ncost,3\n") == {"beta": [1], "cost": [3]}
    assert read("name,cost\nbeta,1\n") == {"name": ["beta"], "cost": [1]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Cost ($m)\n1\n", {}, "Write 'cost' for 'Cost ($m)', with values in the model's units"),
        ("cost,beta (%)\n1,2\n", {}, "column 2: the unit '%' may scale the values"),
        ("beta (per 1000)\n1\n", {}, "may scale the values"),
        ("beta (per week)\n1\n", {"time_unit": "day"}, "otherwise than the model, in days"),
        ("beta (1/d),cost ($/yr)\n1,2\n", {}, "otherwise than 'beta (1/d)', in days"),
        ("cost ($)\n1\n", {"units": {"cost": "$ million"}}, "is not the model's '$ million'"),
        ("beta,cost\nper day,$\n1,2\n", {}, "If this row holds units"),
        ("beta,cost\n2025-01-31,1\n", {}, "head a column of dates 'date'"),
        ("name,value,unit\nbeta,1,per day\n", {}, "row 2, column 3: 'per day' is not a number"),
    ],
)
def test_a_layout_that_leaves_doubt_names_its_cause(read, content, options, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        read(content, **options)


def test_what_stands_in_brackets_may_be_no_unit(read):
    assert read("cost ($m)\n1\n", units={"cost": "$m"}) == {"cost": [1]}
    assert read("beta,beta (source)\n1,Table 2\n") == {"beta": [1], "beta (source)": ["Table 2"]}
    assert list(read("cost,S [olf]\n1,2\n", ["cost", "S", "S[old]"])) == ["cost", "S[olf]"]
    with pytest.warns(ModelWarning, match="'change' was taken for its unit"):
        assert read("beta (change)\n1\n") == {"beta": [1]}


def test_dates_are_labels(read):
    dated = workbook(a=[["when", "beta"], [datetime.datetime(2025, 1, 31), 1]])
    assert read(dated) == read("when,beta\n2025-01-31,1\n") == {"when": ["2025-01-31"], "beta": [1]}
    assert read("Start date,beta\n20250131,1\n") == {"Start date": ["20250131"], "beta": [1]}


def test_a_workbook_with_separate_accents_reads_like_text(read):
    rows = [ROWS[0], ["Zu\u0308rich", *ROWS[1][1:]], ROWS[2]]
    assert read(workbook(data=rows)) == EXPECTED
