"""glm, smr and graduate find the same expected deaths in every kind of reference."""

import io

import numpy as np
import pandas as pd
import pytest
from standard_tables import xtbml

import glmmort as gm

SEXES, YEARS, DURATIONS = ["female", "male"], [2010, 2011, 2012], [1, 2, 3, 4]
COVERS = ["term", "whole life"]
AGES, LAST_AGE = range(60, 101), 100


def grid(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def with_counts(cells, rng, size):
    exposure = size * np.exp(-(cells.age - 60) / 15) * rng.uniform(0.9, 1.1, len(cells))
    rate = np.exp(-10 + 0.095 * cells.age) * rng.uniform(0.95, 1.05, len(cells))
    return cells.assign(exposure=exposure, deaths=rng.poisson(exposure * rate))


def nation(rng, **levels):
    """A large population, in shuffled rows, whose last age is open."""
    cells = with_counts(grid(**levels, age=AGES), rng, 1e6).sample(frac=1, random_state=rng)
    cells.attrs["open_age"] = LAST_AGE
    return cells


def lookup(cells, rates, *keys):
    """The rate of a row, from a plain dictionary."""
    known = dict(zip(cells[list(keys)].itertuples(index=False), rates, strict=True))
    return lambda row: known[tuple(row[name] for name in keys)]


def central(q):
    return q / (1 - q / 2)


# Each kind gives a reference, and a function that finds the rate of one row without the package.


def counts(rng):
    cells = nation(rng, sex=SEXES, year=YEARS)
    return cells, lookup(cells, cells.deaths / cells.exposure, "sex", "year", "age")


def categorical_counts(rng):
    cells, rate = counts(rng)
    return cells.astype({"sex": pd.CategoricalDtype(SEXES[::-1])}), rate


def counts_by_age(rng):
    cells = nation(rng)
    return cells, lookup(cells, cells.deaths / cells.exposure, "age")


def rates(rng):
    cells, rate = counts(rng)
    return cells[["age", "year", "sex"]].assign(rate=cells.deaths / cells.exposure), rate


def series_with_levels(rng):
    cells, rate = rates(rng)
    return cells.set_index(["sex", "year", "age"]).rate, rate


def series(rng):
    cells, rate = counts_by_age(rng)
    return (cells.deaths / cells.exposure).set_axis(cells.age).sort_index(), rate


def life_table(rng):
    by_age, rate = series(rng)
    return gm.LifeTable.from_rates(by_age), rate


def select_and_ultimate(rng):
    ultimate = series(rng)[0] / 2
    select = pd.DataFrame({year: ultimate.shift(1 - year) * year / 3 for year in (1, 2)}).loc[:95]

    def rate(row):
        if row["duration"] > 2:
            return central(ultimate[row["age"]])
        return central(select.loc[row["age"] - row["duration"] + 1, row["duration"]])

    return select, ultimate, rate


def select_table(rng):
    select, ultimate, rate = select_and_ultimate(rng)
    return gm.SelectTable(select, ultimate, closure="constant"), rate


def published_table(rng):
    select, ultimate, rate = select_and_ultimate(rng)
    ultimate = ultimate.mask(ultimate.index == LAST_AGE, 1.0)
    return gm.read_xtbml(xtbml(select, ultimate), rows="issue"), rate


def fit(rng):
    results = gm.glm("deaths ~ sex + age + year", nation(rng, sex=SEXES, year=YEARS)).fit()
    constant, male, age, year = results.params[["Intercept", "sex[T.male]", "age", "year"]]
    return results, lambda row: np.exp(
        constant + male * (row["sex"] == "male") + age * row["age"] + year * row["year"]
    )


def fit_without_data(rng):
    results, rate = fit(rng)
    results.remove_data()
    return results, rate


def fit_with_other_names(rng):
    cells = nation(rng, year=YEARS).rename(columns={"age": "x", "year": "t"})
    results = gm.glm("deaths ~ x + t", cells, age="x", period="t").fit()
    return results, lambda row: np.exp(results.params @ [1, row["age"], row["year"]])


def binomial_fit(rng):
    results = gm.glm("deaths ~ age", nation(rng), family="binomial").fit()
    return results, lambda row: central(1 / (1 + np.exp(-results.params @ [1, row["age"]])))


def lee_carter(rng):
    cells = nation(rng, year=YEARS)
    cells["deaths"] = rng.poisson(cells.deaths * 0.8 ** (cells.year - YEARS[0]))
    results = gm.LeeCarter.from_formula("deaths ~ 1", cells).fit()
    alpha, beta, kappa = (results.effects(name).estimate for name in ("alpha", "beta", "kappa"))
    return results, lambda row: np.exp(alpha[row["age"]] + beta[row["age"]] * kappa[row["year"]])


def law(rng):
    cells = nation(rng)
    results = gm.MortalityLaw.from_formula("deaths ~ 1", cells, law="gompertz").fit()
    return results, lookup(cells, results.fittedvalues / cells.exposure, "age")


def graduation(rng):
    cells = gm.graduate(nation(rng, sex=SEXES), "whittaker_poisson")
    return cells, lookup(cells, cells.rate, "sex", "age")


def combination(rng):
    cells = nation(rng, year=YEARS)
    fits = [gm.glm(f"deaths ~ C(year) + {x}", cells).fit() for x in ("age", "C(age)")]
    rates = fits[0].predict(which="rate") ** 0.75 * fits[1].predict(which="rate") ** 0.25
    return gm.combine(fits, [3, 1]), lookup(cells, rates, "age", "year")


def forecast(rng):
    cells = nation(rng, sex=SEXES, year=range(1995, 2011))
    results = gm.glm("deaths ~ sex + C(year) + age", cells).fit()
    later = results.forecast(2, jump_off="observed", shocks=[])
    rates = later.rates.stack().to_dict()
    keys = pd.MultiIndex.from_frame(cells[["sex", "age", "year"]])
    rates |= results.predict(which="rate").set_axis(keys).to_dict()
    return later, lambda row: rates[row["sex"], row["age"], row["year"]]


def improved(table, rate):
    scale = pd.Series(0.0003 * np.arange(101))

    def improved_rate(row):
        q = rate(row) / (1 + rate(row) / 2)
        return central(q * (1 - scale[row["age"]]) ** (row["year"] - 2011))

    return table.improve(scale, base_year=2011, issue_year=2030), improved_rate


def improved_life_table(rng):
    return improved(*life_table(rng))


def improved_select_table(rng):
    return improved(*select_table(rng))


def five_by_five(rng):
    cells = gm.aggregate(nation(rng, sex=SEXES, year=range(1997, 2017)), age=5, year=5)
    rate = lookup(cells, cells.deaths / cells.exposure, "sex", "year", "age")
    return cells, lambda row: rate(in_bands(row))


def in_bands(row):
    return row | {"age": row["age"] // 5 * 5, "year": 2007 if row["year"] < 2012 else 2012}


def fit_to_labelled_bands(rng):
    cells = five_by_five(rng)[0]
    labelled = cells.assign(age=[f"{x}-{x + 4}" if x < 100 else "100+" for x in cells.age])
    results = gm.glm("deaths ~ sex + C(age) + C(year)", labelled).fit()
    rate = lookup(cells, results.fittedvalues / cells.exposure, "sex", "year", "age")
    return results, lambda row: rate(in_bands(row))


def by_sex(rng):
    kinds = {"female": lee_carter(rng), "male": select_table(rng)}
    return {sex: x[0] for sex, x in kinds.items()}, lambda row: kinds[row["sex"]][1](row)


def by_sex_and_cover(rng):
    makers = [series, improved_life_table, combination, counts]
    keys = [(sex, cover) for sex in SEXES for cover in COVERS]
    kinds = {key: make(rng) for key, make in zip(keys, makers, strict=True)}
    references = {key: x[0] for key, x in kinds.items()}
    return references, lambda row: kinds[row["sex"], row["cover"]][1](row)


KINDS = [
    *(combination, improved_life_table, improved_select_table, by_sex, by_sex_and_cover),
    *(forecast, five_by_five, fit_to_labelled_bands),
    *(counts, categorical_counts, counts_by_age, rates, series_with_levels, series),
    *(life_table, select_table, published_table, graduation),
    *(fit, fit_without_data, fit_with_other_names, binomial_fit, lee_carter, law),
]


def portfolio(rng):
    """A small population in shuffled rows, which lacks two ages and some other cells."""
    cells = with_counts(
        grid(sex=SEXES, cover=COVERS, year=YEARS, duration=DURATIONS, age=range(65, 90)), rng, 250
    )
    cells = cells[~cells.age.isin(rng.choice(range(67, 85), 2))].sample(frac=0.95, random_state=rng)
    return cells.astype({"sex": "category"}) if rng.random() < 0.5 else cells


def expected_by_caller(data, reference, **names):
    """The total expected deaths of each caller, and of a model after it is saved and loaded."""
    results = gm.glm("deaths ~ 1", data, reference=reference, **names).fit()
    file = io.BytesIO()
    results.save(file, remove_data=True)
    loaded = gm.load(io.BytesIO(file.getvalue()))
    ratio = np.exp(loaded.params.item())
    graduated = gm.graduate(data, "partial_smr", reference, **names)
    return {
        "glm": data.deaths.sum() / ratio,
        "saved glm": loaded.predict(data).sum() / ratio,
        "smr": gm.smr(data, reference, **names)["expected"],
        "graduate": graduated.reference_rate @ data.exposure,
    }


def assert_all_equal(found, expected):
    assert found == pytest.approx(dict.fromkeys(found, expected), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_every_caller_the_expected_deaths_found_by_hand(kind, seed):
    rng = np.random.default_rng(seed)
    (reference, rate), data = kind(rng), portfolio(rng)
    by_hand = sum(row["exposure"] * rate(row) for row in data.to_dict("records"))
    assert_all_equal(expected_by_caller(data, reference), by_hand)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ages", [5, range(60, 86)], ids=["bands", "open at 85"])
def test_bands_and_open_groups_take_the_references_deaths_over_its_exposure(ages, seed):
    rng = np.random.default_rng(seed)
    cells = nation(rng, sex=SEXES)
    data = gm.aggregate(cells.assign(exposure=cells.exposure / 100), age=ages)
    data["deaths"] = rng.poisson(data.deaths / 100)
    # The data has a hundredth of the reference's exposure, so it expects a hundredth of its deaths.
    reference = gm.aggregate(cells, age=5) if ages == 5 else cells
    assert_all_equal(expected_by_caller(data, reference), cells.deaths.sum() / 100)


def test_a_fit_is_pooled_over_an_open_group_and_only_a_model_misses_its_forecast():
    cells = nation(np.random.default_rng(0))
    reference = gm.glm("deaths ~ age", cells).fit()
    data = gm.aggregate(cells, age=range(60, 86))
    with pytest.warns(gm.DataWarning, match="has no forecast") as caught:
        found = expected_by_caller(data, reference)
    assert [x.message.code for x in caught].count("reference-without-forecast") == 1
    assert_all_equal(found, cells.deaths.sum())


def test_smr_prefers_a_column_with_the_fits_own_name_and_a_model_the_one_with_its_role():
    cells = nation(np.random.default_rng(0))
    reference = gm.glm("deaths ~ age", cells).fit()
    data = cells.query("age < 90").eval("rated = age + 3")
    found = expected_by_caller(data, reference, age="rated")
    at_own_age = reference.predict(data).sum()
    assert found["smr"] == pytest.approx(at_own_age)
    assert found["graduate"] == pytest.approx(at_own_age)
    assert found["glm"] == pytest.approx(at_own_age * np.exp(3 * reference.params["age"]))
