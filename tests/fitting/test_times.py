"""Times, headers and missing values as people write them. Every form must give the same arrivals' rate."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from tolerances import approx

import momentlab as ml
from momentlab.fitting import observations
from momentlab.parameters import coerce

ARRIVALS = ml.Model(["0 -> X @ a"], {"a": 1})
COUNTS = [0, 30, 42]
DAYS = [0, 10, 21]
DATES = pd.to_datetime(["1978-01-22", "1978-02-01", "1978-02-12"])


def fitted(data, **options):
    with warnings.catch_warnings(action="error"):
        best = ml.fit(ARRIVALS, data, "a", **options)
    assert best.parameters["a"] == approx(2, rel=1e-5)
    return best


@pytest.mark.parametrize(
    "times",
    [
        *(DATES.strftime(form) for form in ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"]),
        DATES.strftime("%m/%d/%Y 9:30 PM"),
        DATES.strftime("%Y%m%d").astype(int),
        DATES,
        DATES.date,
        DATES.to_numpy(),
        DATES.tz_localize("Europe/London"),
        DATES.to_period("D"),
        [pd.Period("1665-06-18") + day for day in DAYS],  # too early for nanoseconds, which pandas 2 counts in
        DATES - DATES[0],
        [dt.timedelta(days=day + 3) for day in DAYS],
        ["0 h", "240 h", "21 days"],
    ],
)
def test_dates_and_durations_count_in_days(tmp_path, times):
    frame = pd.DataFrame({"Date": list(times), "X": COUNTS})
    frame.to_csv(tmp_path / "counts.csv")
    for data in (frame, frame[::-1], frame.set_index("Date"), tmp_path / "counts.csv"):
        best = fitted(data)
        assert best.data["time"].tolist() == DAYS and "column 'Date', in days" in repr(best)


@pytest.mark.parametrize(
    "header, unit", [("Day", "days"), ("week", "weeks"), ("Time (h)", "h"), ("time_days", "days"), ("TIME", None)]
)
def test_a_header_gives_the_unit(header, unit):
    best = fitted({header: DAYS, "X": COUNTS})
    assert (best.time_column, best.time_unit) == (header, unit)


def test_an_index_of_dates_needs_no_name(tmp_path):
    frame = pd.DataFrame({"X": COUNTS}, DATES)
    frame.to_csv(tmp_path / "counts.csv")
    fitted(frame)
    fitted(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    "top",
    ["Date,2020-01-01,Time,10:00\ntime,X", "#time,X\ntime,X", "time,X,day", "time,X,Date,Date", "#time,X", "# time X"],
)
def test_what_stands_around_a_plain_header_does_no_harm(tmp_path, top):
    (tmp_path / "counts.csv").write_text(f"{top}\n0,0\n10,30\n21,42\n")
    fitted(tmp_path / "counts.csv")


def test_a_series_of_pandas_and_a_treatment_called_none():
    fitted(pd.Series(COUNTS, pd.Index(DAYS, name="time"), name="X"))
    fitted({"drug": ["none"] * 3 + ["NA"] * 3, "time": DAYS * 2, "X": COUNTS * 2}, series="drug")


def test_any_header_can_be_named():
    assert fitted({"time": [1, 2, 3], "visit": DAYS, "X": COUNTS}, time="visit").time_column == "visit"


@pytest.mark.parametrize("gap", ["", "NA", "nan", "#N/A"])
def test_a_missing_count(tmp_path, gap):
    (tmp_path / "counts.csv").write_text(f"day,X\n0,0\n10,{gap}\n21,42\n30,{gap}\n")
    fitted(tmp_path / "counts.csv")
    fitted(pd.read_csv(tmp_path / "counts.csv", dtype={"X": "Int64"}))


@pytest.mark.parametrize(
    "columns, words",
    [
        ({"day": DAYS, "T": [12, 15, 19]}, "'day' is taken for the time, and not 'T'"),
        ({"T": DAYS, "day": ["Mon", "Thu", "Mon"]}, "'T' is taken for the time"),
        ({"T": DAYS}, "'T' is taken for the time"),
        ({"time": [19780122, 19780201, 19780212]}, "read as dates"),
        ({"time": ["0", "20/2", "21"]}, "arithmetic"),
        ({"time": DAYS, "X": ["0", "30.000", "42"]}, "read as 30"),
    ],
)
def test_what_may_be_meant_otherwise_runs_with_a_warning(columns, words):
    with pytest.warns(UserWarning, match=words):
        assert ml.fit(ARRIVALS, {"X": COUNTS} | columns, "a").data["time"].tolist() == DAYS


@pytest.mark.parametrize(
    "columns, words",
    [
        ({"date": ["04/06/2010", "05/06/2010", "06/07/2010"]}, "day and month could be swapped"),
        ({"date": ["22/01/1978", "01/23/1978", "24/01/1978"]}, "row 2, the time '01/23/1978' cannot be read as a date"),
        ({"date": ["2010-06-04", "2010-06-31", "2010-07-04"]}, "row 2, the time '2010-06-31' cannot be read as a date"),
        ({"date": ["2010-02-30", "2010-06-03", "2010-07-04"]}, "row 1, the time must be a number or a date"),
        ({"date": ["2009/10", "2010/11", "2011/12"]}, "a month, or a season"),
        ({"date": DATES, "time": ["09:00:00", "10:00:00", "11:00:00"]}, "time of day alone"),
        ({"year": [1, 1, 2], "month": [1, 2, 3]}, "could be 'year' or 'month'"),
        ({"time": [0, np.nan, 2]}, "row 2, the time is missing"),
        ({"time": [0, 1, 1]}, "give series"),
        ({"week": [202051, 202052, 202101]}, "weeks as 2010-W22"),
        ({"date": ["30/12/68", "31/12/68", "13/01/69"]}, "century"),
        ({"time": ["P0M", "P1M", "P2M"]}, "number or a date"),
        ({"time": ["0m", "3m", "6m"]}, "number or a date"),
        ({"time": np.arange(3).astype("m8[M]")}, "number or a date"),
        ({"time": [0, [1, 2], 3]}, "number or a date"),
        ({"Month": [2020.11, 2020.12, 2021.01]}, "ambiguous: 2020.11 may be a number, or a year and a month"),
        ({"time": [2020.09, 2020.1, 2020.11]}, "a year and a month"),
        ({"week": [2020.51, 2020.52, 2021.01]}, "a year and a week"),
        ({"time": ["11.2020", "12.2020", "1.2021"]}, "a month and a year"),
        ({"time": ["01.03", "15.03", "02.04"]}, "a day and a month"),
        ({"time": ["0900", "0930", "1000"]}, "a time of day"),
        ({"date": DATES, "time": [9, 14, 10]}, "time of day alone"),
        ({"date": ["2020-03-01", "2020-03-02", "2020-03-04"], "time": [9, 14, 20]}, "time of day alone"),
        ({"date": ["01/03/2020", "02/03/2020", "03/03/2020"], "time": [9, 14, 16]}, "time of day alone"),
        ({"Sampling date": DATES, "time": ["9 AM", "10 AM", "1 PM"]}, "time of day alone"),
        ({"Month": ["20.11", "20.12", "21.01"]}, "a year and a month"),
        ({"Date": ["3.22", "3.29", "4.05"]}, "a day and a month"),
        ({"time": ["090000", "093000", "100000"]}, "a time of day"),
        ({"Week": ["2020-01", "2020-02", "2020-03"]}, "a month or a week"),
        ({"time": ["1.2.3 h", "2 h", "3 h"]}, "number or a date"),
        ({"date": ["Jun-10", "Jul-10", "Aug-11"]}, "a day or a year"),
        ({"date": ["Jun-18", "Jun-19", "Jun-20"]}, "a day or a year"),
        ({"date": ["20-Feb", "27-Feb", "5-Mar"]}, "leap day"),
        ({"date": ["20-Dec", "27-Dec", "3-Jan"]}, "next year"),
        ({"time": ["22:00", "23:30", "01:00"]}, "next day"),
        ({"Time (min)": ["00:00", "00:30", "01:00"]}, "hours or in minutes"),
        ({"T (C)": DAYS}, "no column 'time'"),
        ({"visit": DAYS}, "no column 'time'.*'visit'"),
    ],
)
def test_a_doubtful_time_is_refused(columns, words):
    with pytest.raises(ml.ModelError, match=words):
        ml.log_likelihood(ARRIVALS, columns | {"X": COUNTS})


def test_series_that_were_stacked_without_a_name_are_noticed():
    times = [0, 2, 4, 6, 1, 3, 5, 7]
    with pytest.warns(UserWarning, match="goes back at row 5"):
        ml.log_likelihood(ARRIVALS, {"time": times, "X": times})


@pytest.mark.parametrize(
    "ponds, words", [("aaaAA", "'a' and 'A' are taken for different"), ("aaaab", "'b' has one row")]
)
def test_a_slip_in_the_name_of_a_series_is_noticed(ponds, words):
    with pytest.warns(UserWarning, match=words):
        ml.log_likelihood(ARRIVALS, {"pond": list(ponds), "time": range(5), "X": range(5)}, series="pond")


def test_parameters_and_models_have_the_same_doubts():
    with pytest.warns(UserWarning, match="initial.X: '1.000' is read as 1. .* write 1000"):
        assert coerce("initial", "{X: 1.000}", "mapping") == {"X": 1}
    with pytest.warns(UserWarning, match="looks like a date"):
        assert ARRIVALS.with_parameters(a="2010-06-04").parameters["a"] == 2000


@pytest.mark.parametrize(
    "texts, times",
    [
        (["P0D", "P2.5D", "PT100H"], [0, 2.5, 100 / 24]),
        (["PT0S", "P1DT1.5H", "P0.5W"], [0, 1.0625, 3.5]),
        (["Dec-19", "Jan-20", "Mar-20"], [0, 31, 91]),
        (["Jan-20", "Feb-20", "Mar-20"], [0, 31, 60]),
        (["18-Jun", "25-Jun", "2-Jul"], [0, 7, 14]),
        (["28 Aug 2020", "4 Sept 2020", "1 Oct 2020"], [0, 7, 34]),
        (["28 July 2020", "4 Sept 2020", "Thursday, 1st October 2020"], [0, 38, 65]),
        (["28AUG2020", "04SEP2020", "01OCT2020"], [0, 7, 34]),
        (["12/2019", "01/2020", "03/2020"], [0, 31, 91]),
        (["0d", "36 hrs", "2 weeks"], [0, 1.5, 14]),
        (["9am", "12pm", "9pm"], [0, 0.125, 0.5]),
        (["09:00", "12:00", "21:00"], [0, 0.125, 0.5]),
        (["9:00 AM", "12:00 PM", "9:00 PM"], [0, 0.125, 0.5]),
        (["2020.25", "2020.5", "2021.1"], [2020.25, 2020.5, 2021.1]),
        (["01", "02", "10"], [1, 2, 10]),
    ],
)
def test_times_with_one_meaning(tmp_path, texts, times):
    frame = pd.DataFrame({"time": texts, "X": COUNTS})
    frame.to_csv(tmp_path / "counts.csv", index=False)
    for data in (frame, tmp_path / "counts.csv"):
        assert ml.fit(ARRIVALS, data, "a").data["time"] == approx(times)


def test_a_file_keeps_the_zeros_that_tell_a_code(tmp_path):
    (tmp_path / "counts.csv").write_text("time,X\n0900,0\n0930,30\n1000,42\n")
    with pytest.raises(ml.ModelError, match="time of day"):
        ml.log_likelihood(ARRIVALS, tmp_path / "counts.csv")


def test_times_that_agree_with_the_dates_beside_them():
    fitted({"date": DATES, "time": DAYS, "X": COUNTS})
    later = DATES + pd.Timedelta(days=100)
    fitted({"pond": list("aaabbb"), "date": [*DATES, *later], "time": DAYS * 2, "X": COUNTS * 2}, series="pond")


def test_a_column_that_may_be_a_species_is_named():
    sir = ml.Model(["S + I -> 2 I @ S*I/10", "I -> 0 @ I"])
    with pytest.warns(UserWarning, match="headed 'I'.* not used: 'Infected'"):
        ml.log_likelihood(sir, {"time": [0, 1], "S": [9, 7], "Infected": [1, 2]}, initial={"I": 1})


def test_an_unused_column_is_named_only_if_it_could_add_something():
    data = {"time": [0, 1], "X": [5, 3], "Dead": [0, 2]}
    ml.log_likelihood(ml.Model(["X -> D @ X"]), data)  # D follows from X
    with pytest.warns(UserWarning, match="headed 'D'.* not used: 'Dead'"):
        ml.log_likelihood(ml.Model(["X -> D @ X", "0 -> X @ 1"]), data)


@pytest.mark.parametrize("label", ["# 1", '"# 1"', '"# 1, east"'])
def test_a_label_that_begins_as_a_comment_does(tmp_path, label):
    rows = f"{label},0,0\n# counted twice, or more, by eye\n{label},10,30\n# 2,0,0\n# 2,11,12\n"
    (tmp_path / "counts.csv").write_text(f"pond,time,X,notes\n{rows}")
    assert len(fitted(tmp_path / "counts.csv", series="pond").data["X"]) == 4


def test_a_row_can_still_be_left_out_as_a_comment(tmp_path):
    (tmp_path / "counts.csv").write_text("pond,time,X\nA,0,0\n# A,10,99\nA,21,42\n")
    fitted(tmp_path / "counts.csv", series="pond")


@pytest.mark.parametrize(
    "columns, words",
    [
        ({"time": [900, 930, 1000]}, "evenly spaced only if 930 and 1000"),
        ({"time": [2020.51, 2020.52, 2021.01]}, "evenly spaced only if 2020.52 and 2021.01"),
        ({"Year": [2020.3, 2020.4, 2021.1]}, "evenly spaced only if 2020.4 and 2021.1"),
        ({"time": [9, 14, 16], "day": [1, 2, 3]}, "'day' is not used.*time of day alone"),
        ({"time": [9, 14, 16], "Sampling date": ["2020-03-01", "2020-03-02", "2020-03-03"]}, "time of day alone"),
    ],
)
def test_numbers_that_may_be_dates_are_read_as_numbers_with_a_warning(columns, words):
    with pytest.warns(UserWarning, match=words):
        best = ml.fit(ARRIVALS, columns | {"X": COUNTS}, "a")
    assert best.data["time"].tolist() == next(iter(columns.values()))


def read_times(header, texts):
    return observations.read(ARRIVALS, {header: texts, "X": range(len(texts))}, None, None, None).times


@pytest.mark.parametrize(
    "form, step",
    [
        *((form, "days") for form in ["%d/%m/%Y", "%m/%d/%y", "%d-%b", "%b %d", "%A, %d %B %Y", "%d.%m", "%m.%d"]),
        *((form, "months") for form in ["%b-%y", "%m/%Y", "%Y.%m", "%y.%m", "%m.%Y", "%y%m"]),
        *((form, "minutes") for form in ["%H:%M", "%I:%M %p", "%H%M", "%H.%M"]),
    ],
)
def test_a_regular_calendar_is_never_misread_in_silence(form, step):
    """The gaps are those of the dates that were written, or there is a warning or a refusal."""
    rng = np.random.default_rng(0)
    header, size = {"days": ("Date", 7), "months": ("Month", 1), "minutes": ("time", 30)}[step]
    for _ in range(10):
        first = pd.Timestamp(rng.integers(2010, 2024), rng.integers(1, 13), 1)
        first += pd.DateOffset(**{step: size * int(rng.integers(48))})
        moments = pd.date_range(first, periods=14, freq=pd.DateOffset(**{step: size}))
        try:
            with warnings.catch_warnings(action="error"):
                times = read_times(header, list(moments.strftime(form)))
        except ml.ModelError as refusal:
            assert "ambiguous" in str(refusal) or "29" in str(refusal)  # a leap day with no year
        except UserWarning as warning:
            assert "evenly spaced only if" in str(warning) or "goes back" in str(warning)  # at midnight
        else:
            assert times == approx(((moments - first) / pd.Timedelta(days=1)).to_numpy())


def test_random_durations():
    sizes = np.random.default_rng(0).integers(0, 2000, (50, 4)) / 8
    texts = ["P0D", *(f"P{days:g}DT{hours:g}H{minutes:g}M{seconds:g}S" for days, hours, minutes, seconds in sizes)]
    expected = sizes @ [1, 1 / 24, 1 / 1440, 1 / 86400]
    assert read_times("time", texts) == approx([0, *sorted(expected)], rel=1e-12)


@pytest.mark.parametrize(
    "texts", [["0 days", "26000 days"], ["P0D", "P26000D"], [dt.timedelta(0), dt.timedelta(26000)]]
)
def test_durations_of_many_years_are_not_taken_for_dates_of_a_doubtful_century(texts):
    assert read_times("time", texts).tolist() == [0, 26000]


def test_a_duration_beyond_the_limit_of_pandas_is_refused_with_advice_that_works():
    with pytest.raises(ml.ModelError, match="plain numbers if any is over 292 years"):
        read_times("time", ["0 days", "120000 days"])
    assert read_times("time", ["0", "120000"]).tolist() == [0, 120000]


def test_durations_under_a_header_in_hours_are_said_to_count_in_days():
    with pytest.warns(UserWarning, match="counted in days"):
        assert read_times("Time (h)", ["0 h", "12 h"]).tolist() == [0, 0.5]


@pytest.mark.parametrize("header, words", [("time,Y", "no counts of 'X'"), ("visit,X", "no column 'time'")])
def test_a_header_is_refused_before_the_rows_are_read(tmp_path, header, words):
    """A million rows take many seconds to read. Had these been read, the fault in the first would be reported."""
    (tmp_path / "counts.csv").write_text(f"{header}\n0,0,0\n1,1\n")
    with pytest.raises(ml.ModelError, match=words):
        ml.log_likelihood(ARRIVALS, tmp_path / "counts.csv")
