import csv
import io
import random

import pytest

from momentlab import ModelError
from momentlab.files import spreadsheet

COUNTS = {"time": [0, 0.5, 1.125], "S": [1254, 1235, 201], "I": [7, 14, 22]}


def read(tmp_path, content, names=("time", "S", "I"), **options):
    path = tmp_path / "counts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return spreadsheet.read(path, names, **options)


def numbers(sheet, whole=()):
    return sheet.columns(sheet.names, whole)


@pytest.mark.parametrize(
    "content",
    [
        "time,S,I\n0,1254,7\n0.5,1235,14\n1.125,201,22",
        "Time;s;i;\r\n0;1.254;7;\r\n;;;\r\n0,5;1.235;14;\r\n1,125;201;22;\r\n".encode("utf-8-sig"),
        'Plague, at "Eyam\n\nI\tvillage\tS\ttime\n7\tEyam\t1 254\t0\n14\t\t1 235\t0,5\n22\t\t201\t1,125'.encode(
            "utf-16"
        ),
        'time,S,I\n0,"1,254",7\n0.5,"1,235",14\n# a "comment\n1.125,201,22\n',
        'time,S,I\n"0,000","1.254,0",7\n"0,500",1235,14\n"1,125",201,22\n',
        "Nåsell's counts;;\ntime;S;I\n0;1254;7\n0,5;1235;14\n1,125;201;22\n".encode("cp1252"),
        "sep=|\ntime|S|I\n0.000|1254.000|7.000\n0.500|1235.000|14.000\n1.125|201.000|22.000\n",
        '"","time","S","I"\n"1",0,1254,7\n"2",0.5,1235,14\n"3",1.125,201,22\n',  # R
        "# time S I\n0.0e+00 1.254e+03 7.0e+00\n5.0e-01 1.235e+03 1.4e+01\n1.125e+00 2.01e+02 2.2e+01\n",  # NumPy
        "# S and I through time\n# time,S,I\n0,1254,7\n0.5,1235,14\n1.125,201,22",
        "```csv\n“time”,S,I\n0,１２５４,7\n0.5,1235,14\n1.125,201,22\n```\n",
    ],
)
def test_counts_read_alike_however_they_were_saved(tmp_path, content):
    assert numbers(read(tmp_path, content), ["S", "I"]) == COUNTS


def test_rows_keep_their_lines_and_other_columns_are_named(tmp_path):
    sheet = read(tmp_path, "A title\n\ntime,I,i,who\n0,1,2,a\n\n1,3,4,b\n")
    assert [(row.line, row.cells["I"]) for row in sheet.rows] == [(4, "1"), (6, "3")]
    assert (sheet.names, sheet.other_headers, sheet.title) == (["time", "I"], ["i", "who"], ["A title"])


def test_letter_case_counts_where_two_names_differ_only_by_it(tmp_path):
    assert numbers(read(tmp_path, "p,P\n1,2\n", ["P", "p"])) == {"p": [1], "P": [2]}
    assert spreadsheet.match_name("MRNA", ["mRNA", "mrna"]) is None


@pytest.mark.parametrize(
    "content, words",
    [
        ("time,S\n1,1.254\n", "line 2: S is '1.254'.*thousands"),
        ("time;S\n1.125;5\n", "line 2: time is '1.125'.*thousands"),
        ("time,S\n0,5,254\n", "line 2.*decimal"),
        ("time,S\n0,254\n1\n", "line 3 has fewer cells"),
        ("time,S\n0,#DIV/0!\n", "line 2: S must be a number"),
        ("time,S,S\n0,1,2\n", "S is given twice"),
        ("0,254\ntime,S\n1,235\n", "line 1.*above the header"),
        ("times,X\n0,1\n", "Is 'times' meant to be 'time'"),
        ('time,S\n0,"254\n1,235\n', "unexpected end"),
        ("time,S\n", "no rows"),
        ("time,S\n0,1\xa0254\n".encode("cp1252"), "line 2.*UTF-8"),
        pytest.param("time,S\n" + "1," * 600_000, "line 2: a line may have at most", id="long line"),
        (b"PK\x03\x04\x14\0", "workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, words):
    with pytest.raises(ModelError, match=words):
        numbers(read(tmp_path, content), ["S"])


def test_no_convention_gives_a_wrong_number(tmp_path):
    chance = random.Random(1)
    answered = 0
    for _ in range(300):
        decimal, thousands = chance.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")])
        separator = chance.choice([",", "\t"] if decimal == "." else [";"])
        digits = chance.randint(1, 4)
        times = [round(chance.uniform(0, 10 ** chance.randint(0, 5)), digits) for _ in range(2)]
        counts = [chance.randrange(10 ** chance.randint(1, 7)) for _ in range(2)]
        marks = str.maketrans({".": decimal, ",": thousands})
        rows = [[f"{t:,.{digits}f}".translate(marks), f"{s:,}".translate(marks)] for t, s in zip(times, counts)]
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=separator).writerows([["time", "S"], *rows])
        try:
            assert numbers(read(tmp_path, buffer.getvalue()), ["S"]) == {"time": times, "S": counts}
            answered += 1
        except ModelError as error:
            assert "ambiguous" in str(error)
    assert answered > 270


def test_excel_is_told_of_greek_letters_and_runs_no_formula():
    assert spreadsheet.csv_bytes([["κ", "=1+1", "-2.5e-3"]]) == "\ufeffκ,'=1+1,-2.5e-3\n".encode()
    assert spreadsheet.csv_bytes([["k"]]) == b"k\n"
