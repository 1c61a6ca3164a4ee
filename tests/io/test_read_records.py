"""Policy files as people save them."""

import io

import pandas as pd
import pytest

import glmmort as gm

CLEAN = """\
Policy,Gender,Date of birth,Issue date,Exit date,Died,Sum assured
007,F,1950-03-04,2005-01-15,2012-06-30,yes,100000.5
008,M,1961-12-25,2007-11-02,,no,250000
009,F,1948-07-01,2009-02-28,2015-01-13,no,50000
"""


def read(text, **options):
    return gm.read_records(
        io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options
    )


def dated(form):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype=str)
    for name in frame.columns[2:5]:
        frame[name] = pd.to_datetime(frame[name]).dt.strftime(form)
    return frame.to_csv(index=False)


def workbook():
    frame, file = pd.read_csv(io.StringIO(CLEAN), dtype={"Policy": str}), io.BytesIO()
    frame = frame.assign(**{x: pd.to_datetime(frame[x]) for x in frame.columns[2:5]})
    frame.to_excel(file, index=False, startrow=2)
    return file.getvalue()


def test_the_clean_file():
    records = read(CLEAN)
    assert list(records) == ["policy", "sex", "birth", "issue", "exit", "died", "amount"]
    assert records.iloc[0].tolist() == [
        *("007", "female"),
        *pd.to_datetime(["1950-03-04", "2005-01-15", "2012-06-30"]),
        *(True, 100000.5),
    ]
    cells = gm.tabulate(records, end=2010, by="Gender", weights="Sum assured")
    years = 4 + 351 / 365, 2 + 60 / 365, 307 / 365
    assert cells.unweighted_exposure.sum() == pytest.approx(sum(years))


FORMS = {
    "utf-16": lambda: CLEAN.encode("utf-16"),
    "titles and notes": lambda: f"Policies in force\nExtract of 2016\n\n{CLEAN}\nSource: made up\n",
    "decimal commas": lambda: CLEAN.replace(",", ";").replace(".", ","),
    "tabs and CRLF": lambda: CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "currency": lambda: CLEAN.replace("250000", '"$250,000"'),
    "workbook": workbook,
} | {
    form: lambda form=form: dated(form)
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y")
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_records(form):
    pd.testing.assert_frame_equal(read(FORMS[form]()), read(CLEAN))


def test_day_month_and_century_are_never_guessed():
    text = "birth,entry,exit,died\n01/02/1950,03/04/2010,05/06/2012,1\n"
    with pytest.raises(ValueError, match="line 2.*date_format="):
        read(text)
    assert read(text, date_format="%d/%m/%Y").birth[0] == pd.Timestamp("1950-02-01")
    with pytest.raises(ValueError, match="Use one form"):
        read(text + "13/02/1950,03/14/2010,05/06/2012,1\n")
    with pytest.raises(ValueError, match="four digits"):
        read(dated("%d/%m/%y"))


def test_day_numbers_are_not_taken_for_years():
    text = "birth,entry,exit,died\n18326,40179,40544,0\n"
    with pytest.raises(ValueError, match="'excel'"):
        read(text)
    assert read(text, date_format="excel").entry[0] == pd.Timestamp("2010-01-01")


def test_a_long_file_equals_its_short_parts():
    header, *rows = CLEAN.splitlines(keepends=True)
    wanted = pd.concat([read(CLEAN)] * 100, ignore_index=True)
    pd.testing.assert_frame_equal(read(header + "".join(rows) * 100), wanted)


def test_totals_and_an_unused_issue_date_warn():
    with pytest.warns(gm.DataWarning, match="totals in line 5"):
        assert len(read(CLEAN + "Total,,,,,,400000.5\n")) == 3
    records = read("birth,issue,entry,exit,died\n1950.5,2001.5,2010.0,2011.0,0\n")
    with pytest.warns(gm.DataWarning, match="issue='issue'"):
        gm.tabulate(records)
    assert gm.tabulate(records, issue="issue").duration.tolist() == [9, 10]


def test_two_digit_years_do_not_put_a_policy_in_the_future():
    text = "issue age,issue,exit,died\n30,15/01/65,,no\n30,15/01/70,,no\n"
    with pytest.warns(gm.DataWarning, match="is in 1965"):
        assert read(text, date_format="%d/%m/%y").issue.dt.year.tolist() == [1965, 1970]
    options = {"issue_age": "issue age", "date_format": "%d/%m/%y", "end": 2020}
    with pytest.raises(ValueError, match="lies in the future: row 0"):
        gm.tabulate(pd.read_csv(io.StringIO(text)), **options)
