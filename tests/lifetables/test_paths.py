"""On random mortality, a sample's values are those of tables that are built one path at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.contingencies import LifeContingencies, value_names

PATHS = 7
AGES = {
    "single": list(range(50, 106)),
    "open": [*range(50, 100), "100+"],
    "grouped": [*(f"{x}-{x + 4}" for x in range(50, 100, 5)), "100+"],
}


def random_rates(rng, labels):
    """Gompertz rates with noise, by path, age and policy year. The last year is the ultimate."""
    ages = np.linspace(50, 105, len(labels))
    level = rng.uniform(2e-5, 4e-5, (PATHS, 1)) * np.exp(
        rng.uniform(0.09, 0.095, (PATHS, 1)) * ages
    )
    noise = rng.lognormal(0, 0.03, (PATHS, len(ages), 3))
    return level[:, :, None] * [0.5, 0.8, 1] * noise


def life_tables(rates, labels, closure=None, probabilities=False):
    builder = "from_probabilities" if probabilities else "from_rates"
    ultimate = rates[:, :, -1]
    sample = getattr(gm.LifeTableSample, builder)(ultimate, labels, closure=closure)
    return sample, [getattr(gm.LifeTable, builder)(x, labels, closure=closure) for x in ultimate]


def select_table(rates, labels, closure=None, probabilities=False):
    frame = pd.DataFrame(rates, labels, [1, 2, "ultimate"])
    return gm.SelectTable.from_attained(frame, probabilities=probabilities, closure=closure)


def select_sample(rates, labels, closure=None, probabilities=False):
    return gm.SelectTableSample(
        AttainedRates(rates, pd.Index(labels), probabilities), None, closure
    )


def select_tables(rates, *options):
    return select_sample(rates, *options), [select_table(x, *options) for x in rates]


DERIVED = {
    "as built": lambda table: table,
    "rated": lambda table: table.scaled(1.4),
    "of a later year": lambda table: table.improve(0.002, base_year=2010, year=2030),
    "generational": lambda table: table.improve(0.002, base_year=2010, issue_year=2020),
}


def random_arguments(rng):
    """For each value, calls that between them use all its options."""
    interest, curve = rng.uniform(0, 0.06), list(rng.uniform(0, 0.06, 4))
    term, deferral = int(rng.integers(5, 20)), int(rng.integers(1, 5))
    cover = {"interest": curve, "term": term, "deferral": deferral, "endowment": True}
    return {
        "life_expectancy": [{}, {"term": term + 0.5}, {"curtate": True}],
        "survival": [{"term": rng.uniform(1, 25)}],
        "annuity": [
            {"interest": interest},
            {"interest": curve, "term": term, "deferral": deferral, "due": False, "frequency": 12},
        ],
        "insurance": [{"interest": interest}, cover],
        "premium": [{"interest": interest}, {**cover, "pay_years": 3}],
        "reserve": [{"interest": interest, "duration": 6}, {**cover, "duration": 2}],
    }


def check_summary(summary, values, alpha):
    lower, median, upper = np.quantile(values, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    expected = [values.mean(axis=0), median, values.std(axis=0, ddof=1), lower, upper]
    assert list(summary.columns) == ["mean", "median", "sd", "lower", "upper"]
    assert_allclose(summary.T, expected, rtol=1e-9)


@pytest.mark.parametrize("derive", DERIVED)
@pytest.mark.parametrize("ages", AGES)
@pytest.mark.parametrize("closure", [None, "constant", "gompertz"])
@pytest.mark.parametrize("build", [life_tables, select_tables])
def test_each_path_is_the_table_of_its_rates(build, closure, ages, derive):
    rng = np.random.default_rng(list(f"{build.__name__} {closure} {ages} {derive}".encode()))
    rates, probabilities = random_rates(rng, AGES[ages]), bool(rng.integers(2))
    if probabilities:
        rates = -np.expm1(-rates * (5 if ages == "grouped" else 1))
    sample, tables = build(rates, AGES[ages], closure, probabilities)
    sample, tables = DERIVED[derive](sample), [DERIVED[derive](table) for table in tables]
    issue_ages = sorted(rng.choice(np.arange(50, 70), 2, replace=False).tolist())
    alpha, path = rng.uniform(0.05, 0.5), int(rng.integers(PATHS))
    calls = random_arguments(rng)
    assert list(calls) == value_names() and len(sample) == PATHS
    assert type(sample[path]) is type(tables[path])
    for name, each in calls.items():
        for options in each:
            expected = np.array([getattr(table, name)(issue_ages, **options) for table in tables])
            assert_allclose(getattr(sample, name)(issue_ages, **options), expected, rtol=1e-10)
            own = getattr(sample[path], name)(issue_ages[0], **options)
            assert_allclose(own, expected[path, 0], rtol=1e-10)
            summary = sample.conf_int(name, issue_ages, alpha=alpha, **options)
            assert list(summary.index) == issue_ages
            check_summary(summary, expected, alpha)


@pytest.fixture(params=["life", "select", "generational"])
def sample_and_tables(request):
    rates = random_rates(np.random.default_rng(1), AGES["open"])
    build = life_tables if request.param == "life" else select_tables
    sample, tables = build(rates, AGES["open"])
    derive = DERIVED["generational" if request.param == "generational" else "as built"]
    return derive(sample), [derive(table) for table in tables]


def test_reserves_are_summarised_by_duration(sample_and_tables):
    sample, tables = sample_and_tables
    summary = sample.conf_int("reserve", 55, 0.03, duration=[1, 10])
    assert summary.index.name == "duration"
    check_summary(summary, np.array([x.reserve(55, 0.03, [1, 10]) for x in tables]), 0.05)


def test_a_new_value_has_an_interval_on_every_sample(sample_and_tables, monkeypatch):
    def dying(self, age, within):
        policies = self._policies(age, within=within)
        years = policies.years("within")

        def deaths(lives):
            return 1 - lives.survival(years[lives.rows])

        return self._evaluate("dying", policies, years, deaths)

    monkeypatch.setattr(LifeContingencies, "dying", dying, raising=False)
    sample, tables = sample_and_tables
    expected = np.array([1 - table.survival([60], 10) for table in tables])
    check_summary(sample.conf_int("dying", 60, within=10), expected, 0.05)
    with pytest.raises(ValueError, match="quantity must be one of .*'dying', not 'scaled'"):
        sample.conf_int("scaled")


@pytest.mark.parametrize("closure", ["constant", "gompertz"])
def test_select_paths_that_end_in_different_ways_keep_their_own_values(closure):
    labels = AGES["open"]
    q = -np.expm1(-random_rates(np.random.default_rng(2), labels))
    q[[1, 4], -1] = 1
    q[2, 12, 0] = 0
    sample, tables = select_tables(q, labels, closure, True)
    expected = [table.life_expectancy([62, 99]) for table in tables]
    assert_allclose(sample.life_expectancy([62, 99]), expected, rtol=1e-10)


def test_select_paths_that_end_at_different_ages_are_refused():
    rates = random_rates(np.random.default_rng(3), AGES["open"])
    rates[3, 30, -1] = np.nan
    with pytest.raises(ValueError, match="end at different ages"):
        select_sample(rates, AGES["open"]).life_expectancy(60)


def test_a_select_path_that_cannot_be_closed_refuses_values_but_not_the_cells():
    rates = random_rates(np.random.default_rng(4), AGES["open"])
    rates[3, -16:] = 0.2
    sample = select_sample(rates, AGES["open"], "gompertz")
    with pytest.raises(ValueError, match="do not rise"):
        sample.life_expectancy(60)
    upper = np.quantile(rates[:, 10, 0], 0.975)
    assert_allclose(sample.conf_int().loc[60, ("upper", 1)], upper / (1 + upper / 2))
