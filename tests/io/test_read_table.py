import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from support import expect_warnings, grid, shared, shared_path

import glmmort as gm

CLEAN = pd.DataFrame(
    {
        "sex": ["female", "female", "male", "male"],
        "age": [60, 65, 60, 65],
        "year": 2000,
        "deaths": [1205.0, 97.0, np.nan, 0.0],
        "exposure": [1234567.5, 10000.0, 987.25, 12.0],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
SHORT = "age,year,deaths,exposure\n"


def read(*contents, **options):
    files = [io.BytesIO(c.encode() if isinstance(c, str) else c) for c in contents]
    return gm.read_table(*files, **options)


def styled(separator, point, group):
    def number(value):
        return "" if np.isnan(value) else f"{value:,.10g}".translate({44: group, 46: point})

    written = CLEAN.assign(deaths=CLEAN.deaths.map(number), exposure=CLEAN.exposure.map(number))
    return written.to_csv(index=False, sep=separator)


def workbook(**sheets):
    pytest.importorskip("openpyxl")
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return file.getvalue()


def matrix(name):
    return grid().pivot(index="age", columns="year", values=name)


def assert_is_grid(frame):
    pd.testing.assert_frame_equal(frame.sort_values(["age", "year"], ignore_index=True), grid())


SAME = {
    **{
        code: TEXT.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "upper case": TEXT.upper(),
    "padded": TEXT.replace(",", " , "),
    "trailing separators": TEXT.replace("\n", ",,\n"),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n"),
    "title": "Deaths, exposure, age, year\nTable 1\n\n" + TEXT,
    "western title": ("Décès \u2013 France\n" + TEXT).encode("cp1252"),
    "notes": TEXT + "\nSource: Statistics Utopia, 2020\nProvisional figures\n",
    "sep line": "sep=;\n" + styled(";", ",", ""),
    "repeated header": TEXT.replace("\nmale,60", f"\n{HEADER}\nmale,60"),
    "row numbers": CLEAN.to_csv(),
    "spaces": CLEAN.to_string(index=False),
    "column order": CLEAN.iloc[:, ::-1].to_csv(index=False),
    "symbols": "Gender,x,Calendar Year,Dx,Ex\n" + BODY,
    "words": "Sex,Age (years),Period,No. of deaths,Person-years\n" + BODY,
    "labels": TEXT.replace(",60,", ",60-64,").replace(",65,", ",65+,").replace("female", "F"),
    "full width": TEXT.replace("987.25", "９８７．２５").replace("65", "６５"),
    "dot for missing": TEXT.replace(",,", ",.,"),
    "semicolons": styled(";", ",", "."),
    "tabs": styled("\t", ".", ","),
    "quoted thousands": styled(",", ".", ","),
    "quoted commas": styled(",", ",", "."),
    "narrow spaces": styled(";", ",", "\u202f"),
    "apostrophes": styled("|", ".", "'"),
    "grouped year": styled(";", ",", ".").replace("2000", "2.000"),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result(name):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN)


def test_paths_and_text_files(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(TEXT, encoding="utf-8-sig")
    with path.open(encoding="utf-8") as file:
        for source in (path, str(path), file):
            pd.testing.assert_frame_equal(gm.read_table(source), CLEAN)
    with pytest.raises(FileNotFoundError):
        gm.read_table(tmp_path / "absent.csv")


def test_code_pages():
    big5 = (
        "性別,年齡,年度,死亡人數,暴露數\n" + BODY.replace("female", "女").replace("male", "男")
    ).encode("big5")
    pd.testing.assert_frame_equal(read(big5, encoding="big5"), CLEAN)
    for data in (
        big5,
        TEXT.replace("female", "女").encode("big5"),
        TEXT.replace("female", "жен").encode("cp1251"),
    ):
        with pytest.raises(ValueError, match="encoding="):
            read(data)
    french = "région,age,deaths,exposure\nRhône,60,1,20\n".encode("cp1252")
    with pytest.warns(gm.DataWarning, match="Western European"):
        assert read(french)["région"][0] == "Rhône"


def test_an_ambiguous_mark_needs_the_option():
    text = "age;year;deaths;exposure\n60;2000;5;12.345\n61;2000;6;987\n"
    with pytest.raises(ValueError, match=r"line 2.*'12\.345'.*decimal="):
        read(text)
    assert read(text, decimal=",").exposure.tolist() == [12345, 987]
    assert read(text, decimal=".").exposure.tolist() == [12.345, 987]
    assert read(text.replace(";5;", ";5,5;")).exposure[0] == 12345


def test_other_columns_and_names():
    text = "Policy year,Age,Smoker Status,Code,Region,Kids,Claims,Lives\n"
    text += "10+,60,No,007,NA,none,1,-\n1,60,,8,EU,2,2,30\n"
    data = read(text, columns={"lives": "exposure"}, na_values="-")
    assert list(data) == [
        "smoker_status",
        "code",
        "region",
        "kids",
        "age",
        "duration",
        "deaths",
        "exposure",
    ]
    assert data.iloc[0, :-1].tolist() == ["No", "007", "NA", "none", 60, 10, 1]
    assert data.exposure.isna().tolist() == [True, False]


def test_a_life_table_is_not_deaths_and_exposure():
    data = read("age,qx,lx,dx,ex\n0,0.01,100000,1000,75.2\n1,0.001,99000,99,74.9\n")
    assert list(data) == ["age", "qx", "lx", "dx", "ex"]


def test_population_is_exposure_only_where_nothing_else_is():
    assert read("age,deaths,population\n60,1,20\n").exposure[0] == 20
    assert read("population,age,deaths,Ex\nEast,60,1,20\n").population[0] == "East"


def test_sex_codes_are_not_guessed():
    for codes in (["H", "M"], [1, 2]):
        assert read(CLEAN[1:3].assign(sex=codes).to_csv(index=False)).sex.tolist() == codes


def test_rows_that_look_like_notes_are_kept():
    assert len(read("origin,age,deaths,exposure\nA,60,1,20\nSource B,60,1,20\n#3,60,1,20\n")) == 3


@pytest.mark.parametrize("row", ["Total,,,1302,9", "male,All ages,2000,1,9", "Both,60,2000,1,9"])
def test_totals_are_left_out(row):
    with pytest.warns(gm.DataWarning, match="totals in line 6"):
        pd.testing.assert_frame_equal(read(TEXT + row), CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cause,age,deaths,exposure\nAll,60,3,20\nCancer,60,1,20\n", "count twice"),
        (SHORT + "60,2000,1,20\n61,,1,20\n", "'year' is empty or unknown in line 3"),
        (SHORT + "60,2000,900,20\n", "swapped"),
        (SHORT + "85+,2000,1,20\n85-89,2001,1,20\n90+,2001,1,20\n", "same age groups"),
    ],
)
def test_doubtful_content_warns(text, message):
    with pytest.warns(gm.DataWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (SHORT, "no rows"),
        (BODY, "no header row"),
        ("age,year,deaths,lives\n60,2000,1,20\n", "none is known as exposure.*columns="),
        ("age,deaths,Ex,py\n60,1,20,20\n", "could be exposure"),
        (SHORT + "60,2000,1,205,10000\n", "line 2: 5 fields"),
        (SHORT + "60,2000,1,20\n61,2000,1,205,\n", "line 3: 5 fields"),
        (SHORT + "60,2000,1,20\n61,20", "line 3: 2 fields"),
        ("year age deaths exposure\n2000 60 12 10 000\n", "line 2: 5 fields"),
        (SHORT + "60,2000,-,20\n", "line 2: column 'deaths' has '-'"),
        (SHORT + "60,2000,<5,20\n", "not a number"),
        (SHORT + "60,2000,-1,20\n", "negative"),
        (SHORT + "60,2000,1,1e999\n", "infinite"),
        (SHORT + '60,2000,1,20.5\n61,2000,1,"20,5"\n', "line 3.*disagrees"),
        (SHORT + "May-09,2000,1,20\n", "into a date"),
        (SHORT + "43739,2000,1,20\n", "into a date"),
        (SHORT + "0-4,2000,1,20\n5-9,2000,1,20\n0+,2000,2,40\n", "overlapping age groups"),
        ('age,deaths,exposure,plan\n60,1,20,"a\n61,1,20,b\n', "quotation mark"),
        (matrix("deaths").to_csv(), r"read_table\(deaths, exposures\)"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "workbook|openpyxl"),
        (b"\x1f\x8b cut short", "gzip"),
    ],
)
def test_bad_files(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "write",
    [
        lambda m: m.to_csv(),
        lambda m: m.T.to_csv(sep="\t"),
        lambda m: "Deaths by age and year, Utopia males\n" + m.to_string(index_names=False),
        lambda m: "Deaths, age, year\n" + m.to_csv(),
        lambda m: "Table 3\n\n" + m.rename_axis("").to_csv(sep=";", decimal=","),
        lambda m: m.add_prefix("X").to_csv(sep=" ", index_label=False),
        lambda m: pd.concat([m, m.sum().to_frame("Total").T]).assign(Total=0).to_csv(),
        lambda m: workbook(only=m),
    ],
)
def test_pairs_of_matrices(write):
    assert_is_grid(read(write(matrix("deaths")), write(matrix("exposure")[::-1])))


def test_pairs_are_checked():
    deaths, exposure = matrix("deaths"), matrix("exposure")
    with pytest.raises(ValueError, match="swapped"):
        read(exposure.to_csv(), deaths.to_csv())
    with pytest.raises(ValueError, match="same numbers"):
        read(deaths.to_csv(), deaths.to_csv())
    with pytest.raises(ValueError, match="more than once"):
        read(pd.concat([deaths, deaths]).to_csv(), exposure.to_csv())
    with pytest.warns(gm.DataWarning, match="year 2001-2005"):
        assert len(read(deaths.to_csv(), exposure.iloc[:, 1:].to_csv())) == 25


def test_pairs_of_long_files_and_matrices_by_sex():
    assert_is_grid(read(*(grid().drop(columns=c).to_csv() for c in ("exposure", "deaths"))))
    wide = CLEAN.pivot(index=["sex", "age"], columns="year")
    pd.testing.assert_frame_equal(read(wide["deaths"].to_csv(), wide["exposure"].to_csv()), CLEAN)


def test_workbooks():
    notes = pd.DataFrame({"About": ["Simulated data"]})
    pd.testing.assert_frame_equal(read(workbook(notes=notes, data=CLEAN)), CLEAN)
    assert read(workbook(data=CLEAN.assign(deaths=1.234))).deaths[0] == 1.234
    assert_is_grid(read(workbook(Exposures=matrix("exposure"), Deaths=matrix("deaths"))))
    assert_is_grid(read(workbook(a=matrix("deaths"), b=matrix("exposure")), sheet=("a", "b")))
    both = workbook(one=CLEAN, two=grid())
    assert_is_grid(read(both, sheet="two"))
    for sheet, message in ((None, "Choose one with sheet="), ("three", "no sheet 'three'")):
        with pytest.raises(ValueError, match=message):
            read(both, sheet=sheet)


@pytest.mark.slow
def test_damage_gives_a_frame_or_a_value_error():
    rng = np.random.default_rng(0)
    samples = [TEXT, styled(";", ",", "."), matrix("deaths").to_csv(), CLEAN.to_string()]
    pieces = [
        b"",
        b",",
        b";",
        b'"',
        b"\n",
        b" ",
        b"-",
        b".",
        b"\xe9",
        b"age",
        b"Total",
        b"9",
        b"\x00",
    ]
    results = []
    with expect_warnings("missing-labels"):
        for trial in range(400):
            data = bytearray(samples[trial % 4].encode())
            for at in rng.integers(len(data), size=rng.integers(1, 4)):
                data[at : at + rng.integers(6)] = pieces[rng.integers(len(pieces))]
            others = [matrix("exposure").to_csv()] if trial % 4 == 2 else []
            with contextlib.suppress(ValueError):
                results.append(read(bytes(data), *others))
    assert 20 < len(results) < 380
    assert all({"age", "deaths", "exposure"} <= set(frame) for frame in results)


@pytest.mark.parametrize(
    "name", ["iceland", "nhanes_smoker", "select_simulated", "taiwan_tso_1989"]
)
def test_real_tables(name):
    path = f"data/{name}.csv"
    pd.testing.assert_frame_equal(gm.read_table(shared_path(path)), shared(path), check_dtype=False)
