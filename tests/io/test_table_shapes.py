"""Made-up files in the shapes that statistical offices publish."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm

RATES = "age,2018,2019\n60,0.01,0.02\n61,0.03,0.04\n"
PEOPLE = "age,2018,2019\n60,1000,2000\n61,3000,4000\n"


def read(*texts, **options):
    files = [io.StringIO(x) if isinstance(x, str) else io.BytesIO(x) for x in texts]
    return gm.read_table(*files, **options)


def rows(frame, *columns):
    return frame[list(columns)].to_numpy().tolist()


@pytest.mark.parametrize(
    ("values", "column"),
    [("rate", "rate"), ("probability", "qx"), ("deaths", "deaths"), ("exposure", "exposure")],
)
def test_a_lone_matrix(values, column):
    cells = read(RATES, values=values)
    assert list(cells) == ["age", "year", column]
    assert cells.pivot(index="age", columns="year")[column].to_csv(lineterminator="\n") == RATES
    with pytest.raises(ValueError, match="values="):
        read(RATES)


def test_rates_are_not_taken_for_deaths():
    with pytest.raises(ValueError, match="values='rate'"):
        read(RATES, PEOPLE)
    assert_allclose(read(RATES, PEOPLE, values="rate").deaths, [10, 90, 40, 160])
    with pytest.raises(ValueError, match="not probabilities"):
        read(PEOPLE, values="probability")


def test_key_columns_before_the_periods():
    text = "code\tname\tage\t1950-1955\t1955-1960\n7\tUtopia\t0\t.1\t.2\n7\tUtopia\t1\t.3\t.4\n"
    cells = read(text, values="rate")
    assert rows(cells.query("age == 1"), "name", "year", "rate") == [
        ["Utopia", 1950, 0.3],
        ["Utopia", 1955, 0.4],
    ]


def test_the_functions_of_a_life_table_are_not_deaths_or_exposure():
    cells = read(
        "A made-up table\nMales\n,,,,,o,\nYear,x,q(x),l(x),d(x),e(x),L(x),D(x)\n"
        "2010,0,0.01,100000,1000,76.09,99416,100000\n2010,1,0.002,99000,198,75.6,98900,96000\n"
    )
    assert list(cells) == ["age", "year", "qx", "lx", "dx", "ex", "Lx", "Dx"]
    assert "exposure" not in read("age,qx,dx,ex\n60,0.01,900,21.5\n61,0.02,950,20.7\n")


BLOCKS = [
    ["Period life tables, made up"],
    ["Age", "Males", "", "", "", "", "Females"],
    ["x", "qx", "lx", "dx", "ex", "", "qx", "lx", "dx", "ex"],
    [0, 0.004, 100000, 400, 79.5, "", 0.003, 100000, 300, 83.25],
    [1, 0.001, 99600, 99.6, 78.8, "", 0.002, 99700, 199.4, 82.5],
]


def as_xlsx(table):
    pd.DataFrame(map(pd.Series, table)).to_excel(file := io.BytesIO(), header=False, index=False)
    return file.getvalue()


def as_ods(table):
    def cell(x):
        kind = 'string"' if isinstance(x, str) else f'float" office:value="{x}"'
        return (
            f'<table:table-cell office:value-type="{kind}><text:p>{x}</text:p></table:table-cell>'
        )

    lines = "".join(f"<table:table-row>{''.join(map(cell, x))}</table:table-row>" for x in table)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="A">{lines}</table:table>')
    return file.getvalue()


def as_csv(table):
    return pd.DataFrame(map(pd.Series, table)).to_csv(header=False, index=False)


@pytest.mark.parametrize("write", [as_xlsx, as_ods, as_csv])
def test_blocks_side_by_side(write):
    assert rows(read(write(BLOCKS)).query("age == 0"), "sex", "qx", "ex") == [
        ["male", 0.004, 79.5],
        ["female", 0.003, 83.25],
    ]


@pytest.mark.parametrize(
    "header",
    [
        ",2018,2018,2019,2019\nAge,Men,Women,Men,Women",
        ",2018,,2019,\nAge,Men,Women,Men,Women",
    ],
)
def test_a_header_of_several_rows(header):
    cells = read(f"{header}\n60,1,2,3,4\n61,5,6,7,8\n", values="deaths")
    assert rows(cells.query("age == 61"), "sex", "year", "deaths") == [
        ["male", 2018, 5],
        ["female", 2018, 6],
        ["male", 2019, 7],
        ["female", 2019, 8],
    ]


def test_blocks_with_no_labels_are_refused():
    with pytest.raises(ValueError, match="more than once"):
        read("age,deaths,exposure,deaths,exposure\n60,1,100,2,200\n61,3,300,4,400\n")


def test_keys_with_no_headings():
    text = (
        "Gestorbene, erfunden;;;\n;;2018;2019\nmännlich;unter 1 Jahr;9;8\nmännlich;1-Jährige;2;-\n"
        "männlich;2-Jährige;1;1\nweiblich;unter 1 Jahr;7;6\nweiblich;3 Jahre und mehr;50;60\n"
    )
    cells = read(text, values="deaths", na_values="-").query("year == 2018")
    assert cells.sex.tolist() == ["male"] * 3 + ["female"] * 2
    assert rows(cells, "age", "deaths") == [[0, 9], [1, 2], [2, 1], [0, 7], [3, 50]]


@pytest.mark.parametrize(
    ("header", "options", "first"),
    [
        ("Bevölkerung\n;31.12.2018;31.12.2019;31.12.2020", {}, 2019),
        ("Population on 1 January\nage;2018;2019;2020", {}, 2018),
        ("age;2018;2019;2020", {"counted_on": "31 December"}, 2019),
    ],
)
def test_head_counts_become_exposure(header, options, first):
    text = f"{header}\n60;1000;1010;1030\n61;2000;2020;2060\n"
    with pytest.warns(gm.DataWarning, match="mean of two counts"):
        cells = read(text, values="exposure", **options).dropna()
    assert rows(cells.query("age == 60"), "year", "exposure") == [[first, 1005], [first + 1, 1020]]
    with pytest.warns(gm.DataWarning, match="mean of two counts"):
        both = read(f"age,{first},{first + 1}\n60,11,12\n61,13,14\n", text, **options)
    assert_allclose(both.exposure, [1005, 2010, 1020, 2040])


def test_eurostat_bulk():
    text = "freq,unit,sex,age,geo\\TIME_PERIOD\t2018 \t2019 \n" + "".join(
        f"A,NR,{sex},{age},BE\t{n} p\t: \n"
        for sex in "FMT"
        for age, n in [("TOTAL", 15), ("Y1", 4), ("Y_LT1", 5), ("Y_OPEN", 6), ("UNK", 0)]
    )
    with pytest.warns(gm.DataWarning, match="totals"):
        cells = read(text, values="deaths")
    men = cells.query("sex == 'male' and year == 2018")
    assert rows(men, "age", "deaths") == [[1, 4], [0, 5], [2, 6]]
    assert cells.deaths.sum() == 30 and cells.query("year == 2019").deaths.isna().all()
    assert cells.attrs["open_age"] == 2


@pytest.mark.parametrize(
    ("labels", "ages", "is_open"),
    [
        (["0 år", "1 år", "110+ år"], [0, 1, 110], True),
        (["unter 1 Jahr", "1 bis unter 5 Jahre", "85 Jahre und älter"], [0, 1, 85], True),
        (["0 an", "1 an", "2 ans", "100 ans et plus"], [0, 1, 2, 100], True),
        (["0 años", "1 año", "2 años"], [0, 1, 2], False),
        (["Less than 5 years", "From 5 to 9 years", "10 years or over"], [0, 5, 10], True),
        (["Y_LT5", "Y5-9", "Y_GE10"], [0, 5, 10], True),
        (["0歳", "1歳", "100歳以上"], [0, 1, 100], True),
    ],
)
def test_ages_in_words(labels, ages, is_open):
    cells = read("age,deaths,exposure\n" + "".join(f"{x},1,100\n" for x in labels))
    assert cells.age.tolist() == ages and ("open_age" in cells.attrs) == is_open


@pytest.mark.parametrize("label", ["6 months", "1-11 mo", "28 Tage", "5-Sep", "85 lat i więcej"])
def test_ages_that_could_be_misread_are_refused(label):
    with pytest.raises(ValueError, match=f"line 4.*{label}"):
        read(f"age,deaths,exposure\n40 lat,1,100\n41 lat,1,100\n{label},1,100\n")


def test_both_sexes_as_t():
    with pytest.warns(gm.DataWarning, match="totals in line 4"):
        cells = read("sex,age,deaths,exposure\nM,60,1,10\nF,60,2,20\nT,60,3,30\n")
    assert cells.deaths.sum() == 3


@pytest.mark.parametrize("copies", [1, 150])
def test_labels_with_a_hash_and_long_codes_are_kept(copies):
    lines = "#1,12345678901234567890,60,1,10\n# 2,12345678901234567891,60,2,20\n"
    cells = read("plan,code,age,deaths,exposure\n" + lines * copies)
    assert cells.deaths.sum() == 3 * copies and cells.code.nunique() == cells.plan.nunique() == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Year,Age,Triangle,Cohort,Population,Deaths\n1964,80,1,1884,900,70\n", "triangles"),
        ("Year,Week,Age,Deaths,Exposure\n2020,1,60,5,100\n", "by week"),
        ("age,2020W01,2020W02\n60,5,6\n61,5,6\n", "by week"),
        ("Country,Year,Sex,Frmat,Deaths1,Deaths2\n1,2000,1,01,9,2\n", "WHO"),
    ],
)
def test_layouts_out_of_scope(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


ODD_ROWS = [
    "",
    "b,085,85+,2001,3,1e2",
    'b,7,60,2001,.,"1,234.5"',
    "b,7,60,2001,NA,",
    "b,7,60,2001,1.000,10",
    "007,7,60,2001,3,10",
    " b ,7, 60,2001 ,3,10",
    ' "b",7,60,2001,3,10',
    'b, "7,5",60,2001,3,10',
    "b,7,60,2001, ,10",
    "b,7,60,2001, NA,10",
    " , , , , , ",
    " # a remark",
    " plan, code, age, year, deaths, exposure",
    "# a remark",
    "plan,code,age,year,deaths,exposure",
    "b,7,Total,2001,3,10",
    "b,7,60,2001,3",
    "b,7,60,2001,3,10,11",
    "b,7,60,2001,-3,10",
    "b,7,60,2001,inf,10",
    "b,7,600,2001,3,10",
    "b,7,,2001,3,10",
    'b,7,60,2001,3,"10',
    "Source: made up",
]


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("odd", ODD_ROWS)
def test_a_late_odd_row_is_read_as_in_a_short_file(odd, separator, last, recwarn):
    """pandas parses long files, and must give what the reader of short ones does."""

    def outcome(count):
        lines = ["plan,code,age,year,deaths,exposure", *["a,12,60,2000,5,1000.25"] * count, odd]
        text = "\n".join(lines + ["a,12,61,2000,5,1000.25"] * (not last))
        recwarn.clear()
        try:
            cells = read(text.replace(",", separator).replace("1;234", "1,234"))
        except ValueError as error:
            return str(error).replace(f"line {count + 2}", "").replace(f"line {count + 3}", "")
        return cells.iloc[count - 1 :].to_csv(index=False), cells.dtypes.tolist(), len(recwarn)

    assert outcome(300) == outcome(3)


@pytest.mark.parametrize("count", [3, 300])
def test_the_cells_can_be_edited(count):
    cells = read("sex,age,deaths,exposure,share\n" + "f,60,1,20.5,0.25\n" * count)
    cells.loc[0] = row = ["male", 61, 2.0, 3.5, 0.5]
    assert cells.loc[0].tolist() == row


@pytest.mark.parametrize("count", [3, 300])
def test_two_encodings_of_an_accent_are_one_label(count):
    text = (
        "town,age,deaths,exposure\n" + "Orl\u00e9ans,60,1,20\n" * count + "Orle\u0301ans,61,1,20\n"
    )
    assert set(read(text).town) == {"Orl\u00e9ans"}


def test_a_long_file_keeps_every_digit():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"age": rng.integers(0, 99, 500), "deaths": rng.random(500)})
    cells["exposure"] = rng.lognormal(5, 3, 500)
    pd.testing.assert_frame_equal(read(cells.to_csv(index=False)), cells, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    "text",
    [
        "age,,2019,2020\n60,5,6,7\n61,8,9,10\n",
        "age,about 2018,2019,2020\n60,5,6,7\n61,8,9,10\n",
        "2019,2020,age\n5,6,60\n7,8,61\n",
        "age,2019,2020,remark\n60,5,6,a\n61,7,8,b\n",
        "age,2019,2020\n,-,-\n60,5,6\n61,7,8\n",
    ],
)
def test_a_matrix_with_a_damaged_header_is_refused(text):
    with pytest.raises(ValueError, match="no year|none is known as deaths|not a number"):
        read(text, values="deaths")


@pytest.mark.parametrize(
    ("labels", "start"),
    [
        ("75-79,80-84,over 84", 85),
        ("83,84,>84", 85),
        ("75-79,80-84,over 85", 85),
        ("75-80,80-85,over 85", 85),
    ],
)
def test_over_an_age_that_another_group_holds(labels, start):
    text = "age,deaths,exposure\n" + "".join(f"{x},1,100\n" for x in labels.split(","))
    assert read(text).attrs["open_age"] == start


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["age,qx (‰)\n20,0.5\n40,0.9\n"], {}, "'‰'"),
        ([f"Death rates per 1,000\n{RATES}", PEOPLE], {"values": "rate"}, "'per 1.000'"),
        ([f"Exposure (thousands)\n{PEOPLE}"], {"values": "exposure"}, "'thousands'"),
        ([f"Males\n{RATES}", f"Females\n{PEOPLE}"], {"values": "rate"}, "says male"),
        (["sex,age,deaths,exposure\nM,60,1,10\nF,60,2,20\nOba,60,3,30\n"], {}, "sum of the other"),
        (["sex,age,deaths,exposure\nM,60,1,10\nF,60,2,20\nPersons,60,3,30\n"], {}, "totals"),
    ],
)
def test_what_would_change_the_meaning_warns(texts, options, message):
    with pytest.warns(gm.DataWarning, match=message):
        read(*texts, **options)


@pytest.mark.parametrize("title", ["Popolazione al 1° gennaio", "Väestö 31.12.", "Jan. 1 counts"])
def test_the_day_of_a_count_in_other_words(title):
    with pytest.warns(gm.DataWarning, match="mean of two counts"):
        assert read(f"{title}\n{PEOPLE}", values="exposure").exposure.dropna().tolist() == [
            1500,
            3500,
        ]


def test_head_counts_beside_the_deaths():
    text = "age,year,deaths,Population\n60,2019,5,1000\n60,2020,7,1010\n"
    for title, options in (("Population on 1 January\n", {}), ("", {"counted_on": "1 January"})):
        with pytest.warns(gm.DataWarning, match="mean of two counts"):
            assert rows(read(title + text, **options).dropna(), "deaths", "exposure") == [[5, 1005]]
    assert read("Published 1 January 2021\n" + text).exposure.tolist() == [1000, 1010]
    with pytest.raises(ValueError, match="on 31 December"):
        read("age,31.12.2018,31.12.2019\n60,1,2\n", values="exposure", counted_on="1 January")


@pytest.mark.parametrize(
    ("title", "years", "remedy"),
    [("Population on 1 January", 1, "the next year"), ("Population by age", 2, "counted_on=")],
)
def test_head_counts_that_cannot_be_averaged_are_kept_with_a_warning(title, years, remedy):
    text = PEOPLE if years == 2 else "age,2018\n60,1000\n61,3000\n"
    with pytest.warns(gm.DataWarning, match=remedy):
        cells = read(f"{title}\n{text}", values="exposure")
    assert cells.exposure.tolist() == [1000, 3000, 2000, 4000][: 2 * years]


TWO_SEXES = ",male,,,female,\nage,deaths,exposure,age,deaths,exposure\n60,1,100,{},2,200\n"


@pytest.mark.parametrize(
    "text",
    [
        TWO_SEXES.format(60),
        "age,male deaths,male exposure,female deaths,female exposure\n60,1,100,2,200\n",
    ],
)
def test_the_sexes_side_by_side(text):
    found = read(text)[["sex", "age", "deaths", "exposure"]].to_numpy().tolist()
    assert found == [["male", 60, 1, 100], ["female", 60, 2, 200]]


@pytest.mark.parametrize(
    ("texts", "options", "cause"),
    [
        ([TWO_SEXES.format(61)], {}, "differ in 'age'"),
        (
            [",male,,female,\nage,deaths,exposure,deaths,rate\n60,1,100,2,0.1\n"],
            {},
            "must all have",
        ),
        ([PEOPLE], {"values": "probability"}, "not probabilities"),
        ([PEOPLE], {"values": "deaths", "counted_on": "1 January"}, "is for head counts"),
        (["age,year,lexis,deaths,population\n60,2000,1,5,600\n"], {}, "Lexis triangles"),
        ([PEOPLE, PEOPLE], {"values": "exposure"}, "for the first file"),
        (["sex,age,2018,2019\nf,60,5,6\n", PEOPLE], {}, r"only one has \['sex'\]"),
    ],
)
def test_a_table_that_contradicts_itself_or_the_options_is_refused(texts, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(*texts, **options)
