import re

import numpy as np
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.table import read_table

CLEAN = "time,A>B,B>A\n2004-03-01T00:00,1.5,2\n2004-03-01T00:05,0.25,1234\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
RESAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\t"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>" ', CLEAN),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Abilene, March\nExported 2024-01-01\n\n" + CLEAN,
    "padded title": "Abilene,,\n,,\n" + CLEAN,
    "comments": "# measured; twice\n" + CLEAN.replace(",2\n", ",2 # low\n# lunch, late\n"),
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spaced times": CLEAN.replace("T00", " 00"),
}


@pytest.fixture
def table_of(tmp_path):
    def read(text):
        (path := tmp_path / "t.csv").write_bytes(text.encode())
        return read_table(path)

    return read


@pytest.mark.parametrize("form", RESAVED)
def test_resaved_forms_give_the_clean_result(table_of, form):
    table = table_of(RESAVED[form])
    assert table.header == ["time", "A>B", "B>A"]
    assert [table.is_numeric(column) for column in range(table.width)] == [False, True, True]
    assert table.numbers([1, 2]).tolist() == [[1.5, 2], [0.25, 1234]]


@pytest.mark.parametrize(
    ("text", "header", "rows"),
    [
        ("1 2 3\n4 5 6", None, 2),
        ("1,2,3", None, 1),
        ("# made by hand\n1 2 3\n4 5 6", None, 2),
        ("Some traffic\n1,2,3\n4,5,6", None, 2),
        ("2004-03-01,1,2\n2004-03-02,3,4", None, 2),
        ("Mon,1,2\nTue,3,4", None, 2),
        ("NaN,1,2\n3,4,5", None, 2),
        ("#N/A,1,2\n3,4,5", None, 2),
        ("1,oops,2\n3,4,5", None, 2),
        ("oops,1.5,2\n3,4,5", None, 2),
        ("0>1,1>0\n3,4", ["0>1", "1>0"], 1),
        ("hour,price,1,2\n0,0.2,4,5", ["hour", "price", "1", "2"], 1),
        ('"a" "b"\n"1" 4 5\n"2" 6 7', ["", "a", "b"], 2),
        ("0,1,2,3\n0.0,4.5,6.0,7.0", ["0", "1", "2", "3"], 1),
        (",0,1\n0,4,5", ["", "0", "1"], 1),
        ('"load\n(kWh)",b\n1,2', ["load\n(kWh)", "b"], 1),
    ],
)
def test_no_data_row_is_taken_for_a_header(table_of, text, header, rows):
    table = table_of(text)
    assert (table.header, len(table)) == (header, rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n\n3,", "line 4, column 2 (b): the cell is empty"),
        ("a,b\n1,NaN", "line 2, column 2 (b): 'NaN' is not a finite number"),
        ("a,b\n1,2\n####,3", "line 3, column 1 (a): '####' is not a finite number"),
        ("a,b\n1,1e999", "'1e999' is not a finite number"),
        ("a,b\n1,1_0", "'1_0' is not a finite number"),
        ("1,2\n-3,4", "line 2, column 1: -3 is negative"),
        (",a,b\n,1,x", "line 2, column 3 (b)"),
        ("a;b\n1,5;1.234", "'1.234' is ambiguous"),
        ("a;b\n9.920;2.480", "'9.920' is ambiguous"),
        ('a,b\n0.5,"1,234"', "'1,234' is ambiguous"),
        ("a;b\n1;1.234,5", "has a thousands separator"),
        ("a,b\n1,2\n3\n4,5", "line 3: 1 cell(s), where the header on line 1 has 2"),
        ("a,b\n1,2\n3,4,5\n6,7", "line 3: 3 cell(s)"),
        ("1,2\n3,4,5\n6,7,8", "line 1: 2 cell(s)"),
        ("a,b\n1,2,3\n4,5,6", "line 1: 2 cell(s)"),
        ("load\n1,5\n2,5", "line 1: 1 cell(s)"),
        ('a,b\n"1,2\n3,4', "line 2: a quote"),
        ("day,b\nMon,2\nTotal,2", "line 3: this row sums up"),
        ("a,b\n", "no data rows"),
        ("# nothing\n", "only comments"),
    ],
)
def test_faults_are_named(table_of, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        table_of(text).numbers(minimum=0)


@pytest.mark.parametrize("cells", [("oops", "2"), ("$1", "$2"), ("1 kWh", "2 kWh"), ("", "")])
def test_a_faulty_column_is_not_passed_over_as_text(table_of, cells):
    assert table_of("hour,load\n0,{}\n1,{}".format(*cells)).is_numeric(1)


def test_a_first_row_that_may_number_the_columns_is_pointed_out(table_of, caplog):
    assert len(table_of("0,1,2,3\n4,5,6,7")) == 2
    assert "took line 1 for data" in caplog.text


@pytest.mark.parametrize(
    ("name", "first", "options"),
    [
        ("abilene/demands.csv", 1, {"delimiter": ",", "skiprows": 1}),
        ("abilene/first-day.txt", 0, {}),
        ("homes/load.csv", 0, {"delimiter": ",", "skiprows": 1}),
    ],
)
def test_public_traces_match_numpy(corpus, name, first, options):
    table = read_table(corpus / name)
    columns = [column for column in range(table.width) if table.is_numeric(column)]
    expected = np.loadtxt(corpus / name, usecols=range(first, table.width), **options)
    np.testing.assert_array_equal(table.numbers(columns), expected)
