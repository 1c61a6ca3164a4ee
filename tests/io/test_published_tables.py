"""XTbML and the Society of Actuaries' CSV export."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import (
    SELECT,
    ULTIMATE,
    published,
    select_table,
    society_csv,
    ultimate_table,
    xtbml,
)
from support import shared_path

import glmmort as gm


def test_values_of_published_tables():
    table = published(3265)
    assert table.age_basis == "nearest"
    assert table.annuity(45, 0.04) == pytest.approx(20.241616, abs=1e-6)
    assert table.premium(45, 0.04, term=20) == pytest.approx(0.00186303, abs=1e-8)
    improved = table.improve(published(3610), base_year=2015, issue_year=2020)
    assert improved.premium(45, 0.04, term=20) == pytest.approx(0.00168897, abs=1e-8)


def test_real_csv_exports():
    ultimate, select = (shared_path(f"data/offices/soa_t{x}.csv") for x in (17, 1152))
    assert gm.read_xtbml(ultimate).life_expectancy(65) == pytest.approx(18.599992, abs=1e-6)
    assert gm.read_xtbml(select).insurance(45, 0.04) == pytest.approx(0.23359037, abs=1e-8)


@pytest.mark.parametrize("write", [xtbml, society_csv])
def test_both_formats_give_the_table_that_was_written(write):
    assert gm.read_xtbml(write(ULTIMATE)).annuity(65, 0.05) == ultimate_table().annuity(65, 0.05)
    table = gm.read_xtbml(write(SELECT, ULTIMATE), rows="issue")
    pd.testing.assert_frame_equal(table.to_frame(), select_table().to_frame())


def test_read_table_points_to_the_reader_of_these_files():
    with pytest.raises(ValueError, match="read_xtbml"):
        gm.read_table(society_csv(SELECT, ULTIMATE))


def test_rows_that_are_attained_ages():
    attained = pd.DataFrame({1: SELECT[1], 2: SELECT[2].set_axis(SELECT.index + 1)})
    wanted = select_table().annuity(60, 0.04)
    assert gm.read_xtbml(xtbml(attained, ULTIMATE), "attained").annuity(60, 0.04) == wanted
    described = xtbml(attained, ULTIMATE, note="Values of q[x-t]+t")
    assert gm.read_xtbml(described).annuity(60, 0.04) == wanted
    with pytest.warns(gm.DataWarning, match="does not show whether"):
        gm.read_xtbml(xtbml(attained, ULTIMATE))


def test_durations_from_zero_survivors_and_filling_zeros():
    table = gm.read_xtbml(xtbml(SELECT.set_axis([0, 1], axis=1), ULTIMATE), rows="issue")
    assert table.annuity(60, 0.04) == select_table().annuity(60, 0.04)
    survivors = pd.Series([1000, 800, 400, 0], range(90, 94))
    assert gm.read_xtbml(xtbml(survivors)).life_expectancy(90, curtate=True) == pytest.approx(1.2)
    padded = pd.Series([np.nan, 0.2, 0.5, 1, 0, 0], range(89, 95))
    assert gm.read_xtbml(xtbml(padded)).life_expectancy(90, curtate=True) == pytest.approx(1.2)


def test_improvement_scales():
    scale = pd.DataFrame([[0.01, 0.02], [0.03, 0.04]], [60, 61], [2020, 2021])
    found = gm.read_xtbml(xtbml(scale, content="Projection Scale"))
    assert_allclose(found.loc[[60, 61], [2020, 2021]], scale)
    assert list(gm.read_xtbml(xtbml(scale[2020], content="Projection Scale"))) == ["rate"]


@pytest.mark.parametrize(("name", "basis"), [("A ALB", "last"), ("Age nearest", "nearest")])
def test_the_age_basis_is_read_and_kept(name, basis):
    table = gm.read_xtbml(xtbml(ULTIMATE, name=name))
    assert table.scaled(2).improve(0.01, base_year=2000, issue_year=2001).age_basis == basis


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("declared", ["<!DOCTYPE XTbML>", '<!DOCTYPE x [<!ENTITY a "0.1">]>'])
def test_a_dtd_or_an_entity_is_refused(declared, encoding):
    text = xtbml(ULTIMATE).read()
    assert gm.read_xtbml(io.BytesIO(text.encode(encoding))).survival(60, 1) < 1
    with pytest.raises(ValueError, match="DTD or an entity"):
        gm.read_xtbml(io.BytesIO(text.replace("<XTbML>", f"{declared}<XTbML>").encode(encoding)))


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (xtbml(ULTIMATE, content="Termination Voluntary"), "'Termination Voluntary'"),
        (xtbml(ULTIMATE, name="Selection Factors"), "holds factors"),
        (xtbml(ULTIMATE, ULTIMATE / 2), "table="),
        (xtbml(SELECT), "no ultimate"),
        (xtbml(ULTIMATE * 1000), "neither q nor l"),
        (xtbml(ULTIMATE[::5]), "one year or for a group"),
        (io.StringIO(xtbml(ULTIMATE).read()[:900]), "cannot be read"),
        (io.StringIO("age,q\n60,0.01\n"), "neither XML nor"),
    ],
)
def test_what_is_not_a_table_is_refused_with_its_cause(file, message):
    with pytest.raises(ValueError, match=message):
        gm.read_xtbml(file)
