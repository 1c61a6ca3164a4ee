"""Ages, years, cohorts and durations with no rows, and series too short for their penalties."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes

import glmmort as gm
from glmmort._cli.report import report

MEN = danes(ages=(50, 89)).query("year >= 2008")
LONGER = danes(ages=(60, 79)).query("year >= 1998")
WOMEN = danes("female", ages=(60, 79)).query("year >= 1998").drop(columns="sex")
BOTH = danes(None, ages=(60, 79)).query("year >= 2003")
GROUPED = gm.aggregate(danes(ages=(40, 89)).query("year >= 2003"), age=5)
NO_COHORT, NO_AGE, NO_YEAR = "year - age == 1940", "age == 71", "year == 2010"
NEGLIGIBLE = 1e-10


def named(kind, method=None, **options):
    settings = {} if method is None else {"method": method}
    return lambda data: kind.from_formula("deaths ~ 1", data, **options).fit(**settings)


def written(terms):
    return lambda data: gm.glm(f"deaths ~ {terms}", data).fit()


def dying(table):
    """The chance of dying within a year, at every age of a table but the last."""
    return 1 - np.asarray(table.survival(table.ages[:-1], 1))


def with_gap(fit, data, gap):
    """The fit without some rows, and the fit in which those rows have a negligible exposure."""
    absent = data.eval(gap)
    share = np.where(absent, NEGLIGIBLE, 1)
    faint = data.assign(deaths=data.deaths * share, exposure=data.exposure * share)
    return fit(data[~absent]), fit(faint)


LEE_CARTER, APC = named(gm.LeeCarter, smooth=True), named(gm.APC, smooth=True)
RENSHAW_HABERMAN = named(gm.RenshawHaberman, smooth=True)
CASES = {
    "APC, cohort": (APC, MEN, NO_COHORT),
    "APC, age": (APC, MEN, NO_AGE),
    "APC, year": (APC, MEN, NO_YEAR),
    "APC, constrained": (named(gm.APC, "constrained", smooth=True), MEN, NO_COHORT),
    "APC, autoregressive": (named(gm.APC, "autoregressive"), LONGER, NO_COHORT),
    "Lee-Carter, age": (LEE_CARTER, MEN, NO_AGE),
    "Lee-Carter, runs": (LEE_CARTER, LONGER, "70 <= age <= 72 or 2004 <= year <= 2006"),
    "Lee-Carter, groups": (LEE_CARTER, GROUPED, "age == 70"),
    "Renshaw-Haberman": (RENSHAW_HABERMAN, LONGER, f"{NO_COHORT} or {NO_AGE} or {NO_YEAR}"),
    "Renshaw-Haberman, no trend": (
        named(gm.RenshawHaberman, smooth=True, cohort_trend="zero"),
        LONGER,
        NO_COHORT,
    ),
    "AR(1)": (written("smooth(age) + random(year, ar=1)"), LONGER, f"{NO_AGE} or {NO_YEAR}"),
    "independent": (written("age + random(year)"), LONGER, f"{NO_AGE} or {NO_YEAR}"),
    "independent by sex": (written("sex + age + random(year):sex"), BOTH, NO_YEAR),
    "fitted reference": (
        lambda data: gm.glm("deaths ~ smooth(age)", data, reference=LEE_CARTER(WOMEN)).fit(),
        LONGER.assign(deaths=LONGER.deaths / 100, exposure=LONGER.exposure / 100),
        f"{NO_AGE} or {NO_YEAR}",
    ),
    "one sex": (
        written("sex + smooth(age):sex + random(year, ar=1):sex"),
        BOTH,
        f"sex == 'male' and ({NO_AGE} or {NO_YEAR})",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_gap_is_as_rows_with_a_negligible_exposure(name):
    fit, data, gap = CASES[name]
    res, faint = with_gap(fit, data, gap)
    ours, theirs = (x.get_prediction(data, which="linear") for x in (res, faint))
    assert_allclose(ours.predicted, theirs.predicted, atol=1e-4)
    assert_allclose(ours.se, theirs.se, rtol=5e-3)
    assert res.k == pytest.approx(faint.k, abs=0.01)
    assert res.aic == pytest.approx(faint.aic, abs=0.05)
    for effect in res.effect_names:
        pd.testing.assert_frame_equal(
            res.effects(effect), faint.effects(effect), rtol=0.01, atol=2e-3
        )

    ours, theirs = (dying(x.life_table(2010, sex="male")) for x in (res, faint))
    assert_allclose(ours, theirs, rtol=1e-4)
    ours, theirs = (x.forecast(3, uncertainty="full") for x in (res, faint))
    for year in (2010, 2015):
        tables = [dying(x.life_table(year, sex="male")) for x in (ours, theirs)]
        assert_allclose(*tables, rtol=1e-3)
    if name != "one sex":
        pd.testing.assert_frame_equal(ours.conf_int(), theirs.conf_int(), rtol=2e-3)


def test_an_absent_year_is_the_bridge_between_its_neighbours():
    res = named(gm.APC, smooth=["period"])(LONGER.query("not 2004 <= year <= 2005"))
    names = [f"period[{year}]" for year in (2003, 2004, 2006)]
    surprise = np.array([-2 / 3, 1, -1 / 3])
    assert surprise @ res.params[names] == pytest.approx(0, abs=1e-9)

    # At step i of n, the bridge of a random walk has i (n - i) / n times the variance of a step.
    variance = surprise @ res.cov_params().loc[names, names] @ surprise
    sigma = res._fit.estimate.processes["period"].sigma
    assert variance == pytest.approx(2 / 3 * sigma**2, rel=0.02)


def test_a_free_effect_has_no_value_in_a_gap():
    res = named(gm.LeeCarter, smooth=["alpha"])(LONGER.query(f"not {NO_AGE}"))
    with pytest.raises(ValueError, match="The ages jump from 70 to 72"):
        res.life_table(2010)
    model = gm.APC.from_formula("deaths ~ 1", LONGER.query(f"not ({NO_COHORT})"))
    free = model.fit()
    filled = model.fit(free.params, method="autoregressive")
    assert "cohort[1940]" in filled.params and "cohort[1940]" not in free.params
    assert_allclose(filled.model.fit().params, free.params)


@pytest.mark.parametrize(
    "starts",
    [[0, 1, *range(5, 90, 5)], [*range(40, 60), 60, 65, 70, 80], [18, 20, 25, 30, 40, 50, 65]],
)
def test_uneven_age_groups_are_not_gaps(starts):
    data = danes(ages=(0, 89)).query("year in (2000, 2005, 2010) and age in @starts")
    res = named(gm.APC, "constrained", smooth=True)(data)
    assert list(res.effects("age").index) == starts
    assert set(res.effects("cohort").index) == set(data.year - data.age)


@pytest.mark.parametrize("kind", ["text", "shared ends", "category", "interval"])
def test_an_absent_group_among_labels(kind, tmp_path):
    data = GROUPED.query("age != 70")
    labels = data.age.map(lambda x: f"{x}-{x + 4}")
    if kind == "shared ends":
        labels = data.age.map(lambda x: f"{x}-{x + 5}")
    if kind == "category":
        labels = labels.astype("category")
    if kind == "interval":
        labels = pd.cut(data.age, range(40, 95, 5), right=False)
    res, expected = LEE_CARTER(data.assign(age=labels)), LEE_CARTER(data)
    res.save(tmp_path / "fit")
    for fit in (res, gm.load(tmp_path / "fit")):
        assert_allclose(dying(fit.life_table(2010)), dying(expected.life_table(2010)))
        assert_allclose(fit.forecast(2).rates, expected.forecast(2).rates)


def test_a_fit_that_fills_an_age_combines_with_one_that_does_not():
    data = LONGER.query(f"not {NO_AGE}")
    fits = {"smooth": LEE_CARTER(data), "free": named(gm.LeeCarter)(data)}
    rates = [fit.forecast(2).rates for fit in fits.values()]
    combined = gm.combine(fits, weights="equal").forecast(2).rates
    assert_allclose(combined, np.sqrt(rates[0].loc[rates[1].index] * rates[1]))


def portfolio():
    """Single ages, with few deaths in most cells."""
    cells = pd.MultiIndex.from_product(
        [range(55, 76), range(2007, 2013), range(1, 7)], names=["age", "year", "duration"]
    )
    data = cells.to_frame(index=False).assign(exposure=150.0)
    log_rates = data.eval("-10 + 0.09 * age - 0.04 * (year - 2010) - 0.1 * (6 - duration)")
    return data.assign(deaths=np.random.default_rng(2).poisson(data.exposure * np.exp(log_rates)))


@pytest.mark.parametrize("gap", [NO_AGE, NO_YEAR, "duration == 3", f"{NO_AGE} or duration == 2"])
def test_a_select_table_has_its_gaps_filled(gap):
    res, faint = with_gap(named(gm.SelectLeeCarter, smooth=True), portfolio(), gap)
    pd.testing.assert_frame_equal(
        res.select_factors(alpha=0.05), faint.select_factors(alpha=0.05), rtol=2e-3
    )
    for ours, theirs in [(res, faint), (res.forecast(2), faint.forecast(2))]:
        tables = [x.select_table(2010 if ours is res else 2014) for x in (ours, theirs)]
        pd.testing.assert_frame_equal(*(x.to_frame() for x in tables), rtol=1e-3)
        pd.testing.assert_frame_equal(*(x.conf_int() for x in tables), rtol=5e-3)


def test_a_smooth_in_duration_has_a_factor_in_its_gap():
    fits = with_gap(written("smooth(age) + smooth(duration)"), portfolio(), "duration == 3")
    pd.testing.assert_frame_equal(*(x.select_factors(alpha=0.05) for x in fits), rtol=1e-3)


def test_one_sex_has_select_rates_at_the_ages_that_it_lacks():
    women = portfolio().assign(sex="female", exposure=2500.0, deaths=lambda x: 10 * x.deaths + 1)
    data = pd.concat([women, women.assign(sex="male", exposure=2000.0)], ignore_index=True)
    gap = "sex == 'male' and (age == 71 or age > 73)"
    fits = with_gap(lambda x: gm.SelectLeeCarter.from_formula("deaths ~ sex", x).fit(), data, gap)
    for found in (fits, [fit.forecast(1) for fit in fits]):
        tables = [x.select_table(2012, sex="male") for x in found]
        pd.testing.assert_frame_equal(*(x.to_frame() for x in tables), rtol=1e-5)
        pd.testing.assert_frame_equal(*(x.conf_int() for x in tables), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "index", "others"),
    [
        (gm.LeeCarter, "kappa", ["alpha", "beta"]),
        (gm.SelectLeeCarter, "kappa", ["alpha", "beta", "select"]),
        (gm.RenshawHaberman, "kappa", ["alpha", "beta", "gamma"]),
        (gm.APC, "period", ["age", "cohort"]),
    ],
)
def test_the_index_of_two_years_is_free(kind, index, others):
    data = portfolio().query("year in (2007, 2008)")
    res, expected = named(kind, smooth=True)(data), named(kind, smooth=others)(data)
    assert_allclose(res.params, expected.params)
    assert res.converged and f"{index} is free" in str(res.summary())


def test_the_command_line_keeps_selection_with_two_years(capsys):
    report(portfolio().query("year in (2007, 2008)"), [])
    printed = capsys.readouterr()
    assert "from Smooth select Lee-Carter" in printed.out and "not fitted" not in printed.err


def sparse_groups():
    """Eight groups, each with a random third of the ages, which never include both ends."""
    rng = np.random.default_rng(3)
    cells = pd.MultiIndex.from_product([list("abcdefgh"), range(50, 96)], names=["g", "age"])
    data = cells.to_frame(index=False).assign(exposure=3000.0)
    levels = data.g.map(dict(zip("abcdefgh", rng.normal(0, 0.3, 8), strict=True)))
    data["deaths"] = rng.poisson(data.exposure * np.exp(-10 + 0.09 * data.age + levels))
    data = data.assign(income=levels.round(1), square=(data.age - 70.0) ** 2)
    is_kept = (rng.random(len(data)) < 0.3) & data.age.between(52, 90)
    return data, data[is_kept | (data.g == "h")]


@pytest.mark.parametrize(
    "terms",
    ["age + random(g)", "smooth(age) + g", "C(age) + g", "age + square + income + random(g)"],
)
def test_a_group_has_a_table_at_every_age(terms):
    whole, data = sparse_groups()
    res = written(terms)(data)
    rows = whole[whole.g == "b"]
    expected = gm.LifeTable.from_rates(res.predict(rows, which="rate").to_numpy(), rows.age)
    assert_allclose(dying(res.life_table(where={"g": "b"})), dying(expected))


def test_a_column_by_age_and_group_is_not_guessed():
    data = sparse_groups()[1].query("g == 'h'")
    data = pd.concat([data, data.query("age < 80").assign(g="i")], ignore_index=True)
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    table = written("age + g + x")(data).life_table(where={"g": "i"})
    assert table.ages.max() == 79
