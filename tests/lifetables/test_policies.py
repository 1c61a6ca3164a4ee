"""Values for many policies in one call, and at fractional ages and durations."""

import math
import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import glmmort as gm
from glmmort._lifetables import commutation, valuation
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.contingencies import value_names

AGES = np.arange(101)
RATES = 0.00022 + 2.7e-6 * 1.124 ** (AGES + 0.5) + 0.02 * (AGES == 0)
Q = RATES / (1 + RATES / 2)
SELECT_SHARES = [0.5, 0.7, 0.9, 1.0]
LEVELS = np.array([0.8, 1.0, 1.3])
FORWARD_RATES = [0.01, 0.04, 0.02, 0.03]


def life_table():
    return gm.LifeTable.from_probabilities(Q, AGES, closure="constant")


def select_table(shares=SELECT_SHARES):
    q = pd.DataFrame(np.outer(Q, shares), AGES, [1, 2, 3, "ultimate"])
    return gm.SelectTable.from_attained(q, probabilities=True, closure="constant")


def select_sample():
    q = LEVELS[:, None, None] * np.outer(Q, SELECT_SHARES)
    return gm.SelectTableSample(AttainedRates(q, pd.Index(AGES), True), None, "constant")


def improved(table, scale=0.02):
    return table.improve(scale, base_year=2020, issue_year=2020)


def abridged_table():
    ages = np.array([0, 1, *range(5, 100, 5)])
    return gm.LifeTable.from_rates(RATES[ages], ages, closure="gompertz")


TABLES = {
    "life": life_table,
    "abridged": abridged_table,
    "half years": lambda: gm.LifeTable.from_rates(
        np.repeat(RATES, 2), np.arange(202) / 2, closure="constant"
    ),
    "steep": lambda: gm.LifeTable.from_rates(np.minimum(10 * RATES, 4), AGES),
    "select": select_table,
    "generational": lambda: improved(select_table()),
    "life sample": lambda: gm.LifeTableSample.from_rates(
        np.outer(LEVELS, RATES), AGES, closure="gompertz"
    ),
    "select sample": select_sample,
    "generational sample": lambda: improved(select_sample()),
}


def random_policies(count, seed, ages=(0, 40, 90)):
    """Policies that crowd into a few years of age, as those of a large portfolio do."""
    rng = np.random.default_rng(seed)

    def some_whole(years):
        return np.where(rng.random(count) < 0.2, np.floor(years), years)

    term = np.where(rng.random(count) < 0.3, np.inf, rng.integers(1, 25, count))
    columns = {
        "age": some_whole(rng.choice(ages, count) + rng.random(count)),
        "term": term,
        "years": np.ceil(rng.uniform(0, 100, count)) / 5,
        "deferral": rng.integers(0, 4, count),
        "duration": some_whole(rng.uniform(0, np.minimum(term, 15))),
        "pay_years": np.where(rng.random(count) < 0.5, np.inf, np.minimum(term, 5)),
        "endowment": np.isfinite(term) & (rng.random(count) < 0.5),
        "due": rng.random(count) < 0.5,
        "frequency": rng.choice([1, 4], count),
        "curtate": rng.random(count) < 0.5,
    }
    return pd.DataFrame(columns, index=pd.Index([f"p{n}" for n in range(count)], name="number"))


def arguments(name, policies, interest=FORWARD_RATES):
    """The arguments of a value, from a frame of policies or from one of its rows."""
    if name == "survival":
        return {"age": policies["age"], "term": policies["years"]}
    if name == "life_expectancy":
        return {key: policies[key] for key in ["age", "term", "curtate"]}
    cover = ["age", "term", "deferral", "endowment"]
    keys = {
        "annuity": ["age", "term", "deferral", "due", "frequency"],
        "insurance": cover,
        "premium": [*cover, "pay_years"],
        "reserve": [*cover, "pay_years", "duration"],
    }[name]
    return {key: policies[key] for key in keys} | {"interest": interest}


# Closed forms.


def test_a_constant_force_gives_the_same_values_at_every_age():
    # At a constant force, those who die within a year live 1 / mu - p / q of it.
    force, interest = 0.3, 0.04
    p, v = math.exp(-force), 1 / (1 + interest)
    ages = np.arange(140)
    ax = dict.fromkeys(ages[:-1].tolist(), 1 / force - p / (1 - p))
    table = gm.LifeTable.from_rates([force] * 140, ages, ax=ax, closure="constant")
    rng = np.random.default_rng(0)
    age, term = rng.uniform(5, 10, 2000), rng.choice([1, 7, 30, np.inf], 2000)
    deferral, years = rng.integers(0, 5, 2000), rng.uniform(0, 9, 2000)
    window = (v * p) ** deferral * (1 - (v * p) ** term)
    cover = {"term": term, "deferral": deferral}
    assert_allclose(table.survival(age, years), p**years, rtol=1e-11)
    assert_allclose(table.life_expectancy(age, term=years), (1 - p**years) / force, rtol=1e-10)
    monthly = window / (12 * (1 - (v * p) ** (1 / 12)))
    assert_allclose(table.annuity(age, interest, frequency=12, **cover), monthly, rtol=1e-11)
    insurance = v * (1 - p) * window / (1 - v * p)
    assert_allclose(table.insurance(age, interest, **cover), insurance, rtol=1e-11)
    assert_allclose(table.premium(age, interest, term=term), v * (1 - p), rtol=1e-11)
    # Each premium buys one year's cover, so the reserve is what is left of that.
    left = np.ceil(years) - years
    assert_allclose(table.reserve(age, interest, years), v**left * (1 - p**left), atol=1e-12)


def test_makeham_annuities_at_whole_and_fractional_ages():
    def alive(x):
        return np.exp(-0.00022 * x - 2.7e-6 * (1.124**x - 1) / math.log(1.124))

    ages = np.arange(20, 131)
    table = gm.LifeTable.from_probabilities(1 - alive(ages + 1) / alive(ages), ages)
    rng = np.random.default_rng(1)
    whole, term = rng.integers(20, 80, 3000), rng.choice([1, 10, 25, np.inf], 3000)
    fraction = rng.random(3000) * (rng.random(3000) < 0.7)
    k, x, f = np.arange(110), whole[:, None], fraction[:, None]
    survivors = (1 - f) * alive(x + k) + f * alive(x + k + 1)
    expected = (survivors * 1.05**-k * (k < term[:, None])).sum(axis=1) / survivors[:, 0]
    assert_allclose(table.annuity(whole + fraction, 0.05, term=term), expected, rtol=1e-11)
    endowments = table.insurance(whole + fraction, 0.05, term=term, endowment=np.isfinite(term))
    assert_allclose(endowments, 1 - expected * 0.05 / 1.05, rtol=1e-10)


# A loop over the years.

HORIZON = 400


def row_of(kind, issue_age):
    """The probability of dying in each policy year, for a whole issue age."""
    row = []
    for year in range(HORIZON):
        q = Q[min(issue_age + year, 100)]
        if kind != "life":
            q *= SELECT_SHARES[min(year, 3)]
        if kind == "generational":
            q *= 0.98 ** min(year, 100 - issue_age)
        row.append(q)
    return row


def survival_function(kind, age):
    """A life has one row's deaths until its birthday in each policy year, and then the next's."""
    whole, f = int(age), age % 1
    younger, older = row_of(kind, whole), row_of(kind, whole + 1)
    on_younger, on_older = 1.0, 1 - younger[0]
    alive, deaths = [(1 - f) * on_younger + f * on_older], []
    for year in range(HORIZON):
        before, after = on_younger * younger[year], on_older * older[year]
        deaths.append((before, after))
        on_younger, on_older = on_younger - before, on_older - after
        alive.append((1 - f) * on_younger + f * on_older)

    def survival(time):
        year, part = int(time), time % 1
        before, after = deaths[year]
        return (alive[year] - before * min(part, 1 - f) - after * max(part + f - 1, 0)) / alive[0]

    return survival


def discount(time):
    value = 1.0
    for year in range(math.ceil(time)):
        value /= (1 + FORWARD_RATES[min(year, 3)]) ** min(time - year, 1)
    return value


def looped_values(kind, policy):
    alive, start = survival_function(kind, policy["age"]), policy["deferral"]
    years = int(min(policy["term"], HORIZON - 10))
    end, m, now = start + years, policy["frequency"], policy["duration"]

    def benefits(time):
        covered = [year for year in range(start, end) if year + 1 > time]
        claims = sum(discount(k + 1) * (alive(max(k, time)) - alive(k + 1)) for k in covered)
        return claims + policy["endowment"] * discount(end) * alive(end)

    def premiums(time):
        due = range(int(min(policy["pay_years"], end)))
        return sum(discount(year) * alive(year) for year in due if year >= time)

    premium = benefits(0) / premiums(0)
    times = [start + (n + (not policy["due"])) / m for n in range(years * m)]
    knots = sorted({*range(years + 1), *(np.arange(years) + 1 - policy["age"] % 1)})
    complete = sum((b - a) * (alive(a) + alive(b)) / 2 for a, b in pairwise(knots))
    curtate = sum(alive(year) for year in range(1, years + 1))
    return {
        "life_expectancy": curtate if policy["curtate"] else complete,
        "survival": alive(policy["years"]),
        "annuity": sum(discount(time) * alive(time) for time in times) / m,
        "insurance": benefits(0),
        "premium": premium,
        "reserve": (benefits(now) - premium * premiums(now)) / (discount(now) * alive(now)),
    }


@pytest.mark.parametrize("kind", ["life", "select", "generational"])
def test_values_are_those_of_a_loop_over_the_years(kind):
    table, policies = TABLES[kind](), random_policies(60, 2, ages=(30, 65, 94))
    expected = pd.DataFrame([looped_values(kind, row) for row in policies.to_dict("records")])
    assert list(expected) == value_names()
    for name in expected:
        found = getattr(table, name)(**arguments(name, policies))
        assert_allclose(found, expected[name], rtol=1e-9, atol=1e-13, err_msg=name)


@pytest.mark.parametrize("interest", [-0.5, 0.9])
def test_a_late_window_keeps_its_digits_at_extreme_interest(interest):
    alive, deferral, term = survival_function("life", 20), [1, 60, 5], [2, 2, 70]
    expected = [
        sum(alive(year) / (1 + interest) ** year for year in range(start, start + years))
        for start, years in zip(deferral, term, strict=True)
    ]
    found = life_table().annuity(20, interest, term=term, deferral=deferral)
    assert_allclose(found, expected, rtol=1e-12)


# One call against many.


@pytest.mark.parametrize("name", value_names())
@pytest.mark.parametrize("kind", TABLES)
def test_one_call_gives_the_values_of_each_policy_alone(kind, name):
    table, policies = TABLES[kind](), random_policies(1500, list(f"{kind} {name}".encode()))
    before = policies.copy()
    method = getattr(table, name)
    together = method(**arguments(name, policies)).T
    alone = [method(**arguments(name, row)) for row in policies[:30].to_dict("records")]
    assert_allclose(together[:30], alone, rtol=1e-10, atol=1e-13)
    pd.testing.assert_index_equal(together.index, policies.index)
    pd.testing.assert_frame_equal(policies, before)
    if "sample" in kind:
        own = getattr(table[2], name)(**arguments(name, policies))
        assert_allclose(together[2], own, rtol=1e-10, atol=1e-13)
        summary = table.conf_int(name, alpha=0.5, **arguments(name, policies[:30]))
        pd.testing.assert_index_equal(summary.index, policies.index[:30])
        limits = np.quantile(alone, [0.25, 0.75], axis=1).T
        assert_allclose(summary[["lower", "upper"]], limits, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("kind", ["abridged", "generational sample"])
def test_values_do_not_depend_on_the_size_of_the_blocks(kind, monkeypatch):
    table, given = TABLES[kind](), arguments("reserve", random_policies(400, 3))
    expected = table.reserve(**given)
    monkeypatch.setattr(valuation, "_BLOCK_POLICIES", 70)
    monkeypatch.setattr(commutation, "_BLOCK_SURVIVORS", 1)
    assert_allclose(table.reserve(**given), expected, rtol=1e-10, atol=1e-13)


def test_memory_beyond_the_answer_is_bounded():
    sample = gm.LifeTableSample.from_rates(np.outer(np.linspace(1, 1.2, 1000), RATES), AGES)
    given = arguments("reserve", random_policies(2000, 4, ages=range(20, 70)))
    tracemalloc.start()
    reserves = sample.reserve(**given)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # The survivors of every path, policy and year would take 1,600 MB.
    assert peak - reserves.to_numpy().nbytes < 100e6


# Fractional issue ages and durations.


@pytest.mark.parametrize("name", value_names())
def test_with_no_selection_or_improvement_every_kind_is_the_life_table(name):
    given = arguments(name, random_policies(300, 5, ages=(0, 1, 50, 99)))
    expected = getattr(life_table(), name)(**given)
    for table in [select_table([1] * 4), improved(life_table(), 0.0)]:
        assert_allclose(getattr(table, name)(**given), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("name", value_names())
@pytest.mark.parametrize("kind", ["select", "generational"])
def test_values_are_continuous_at_whole_issue_ages(kind, name):
    method, policies = getattr(TABLES[kind](), name), random_policies(40, 6, ages=(1, 40, 95))
    below, at, above = (
        method(**arguments(name, policies.assign(age=np.floor(policies["age"]) + step)))
        for step in (-1e-8, 0, 1e-8)
    )
    assert_allclose(below, at, rtol=1e-6, atol=1e-8)
    assert_allclose(above, at, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("age", [0.3, 70.6])
@pytest.mark.parametrize("term", [0.2, 0.9, 3, 4.5])
def test_a_select_expectation_is_the_integral_of_survival(age, term):
    table = select_table()
    knots = [x for year in range(5) for x in (year + 1 - age % 1, year + 1) if x < term]
    years, _ = quad(lambda time: table.survival(age, time), 0, term, points=knots or None)
    assert table.life_expectancy(age, term=term) == pytest.approx(years, rel=1e-10)


def test_a_reserve_jumps_by_the_premium_at_an_anniversary():
    table, cover = select_table(), {"term": 20, "endowment": True}
    before, at, rounded, after = table.reserve(
        40.5, 0.03, [7 - 1e-8, 7, 7 + 1e-15, 7 + 1e-8], **cover
    )
    assert before == pytest.approx(at) and rounded == at
    assert after - at == pytest.approx(table.premium(40.5, 0.03, **cover))


def test_a_value_that_the_contract_makes_certain_is_its_own_interval():
    cover = {"term": 10, "endowment": True}
    summary = select_sample().conf_int("reserve", 40, 0.03, duration=[9.5, 10], **cover)
    assert_allclose(summary[["lower", "upper"]].T, [[1.03**-0.5, 1]] * 2, rtol=1e-12)


def test_a_value_whose_rates_are_the_same_on_every_path_has_no_interval():
    q = np.tile(np.outer(Q, SELECT_SHARES), (3, 1, 1))
    q[:, :50] *= LEVELS[:, None, None]
    sample = gm.SelectTableSample(AttainedRates(q, pd.Index(AGES), True), None, "constant")
    with pytest.warns(gm.DataWarning, match="1 values do not vary"):
        summary = sample.conf_int("annuity", [40, 60.5], 0.03, term=[5, 10])
    assert summary["lower"].isna().tolist() == [False, True]


def test_reserves_at_issue_are_zero_and_owe_nothing_to_the_closure():
    short = gm.LifeTable.from_rates(RATES[:81], AGES[:81])
    for table in [short, improved(short)]:
        assert not table.reserve(np.linspace(20, 70, 999), 0.03, 0, deferral=2).any()


def test_nobody_between_two_issue_ages_outlives_both_rows():
    table = gm.SelectTable({40: [0.1, 1.0], 41: [0.3, 1.0]}, {42: 0.5, 43: 0.5})
    assert not table.survival(np.linspace(40, 41, 98), 2).any()
    with pytest.raises(ValueError, match="Nobody in the table lives to age 42.3"):
        table.reserve(40.3, 0.03, 2)


def test_a_last_known_year_without_deaths_is_lived_in_full():
    table = gm.SelectTable({40: [0.1, 0.0, np.nan]}, {43: 0.2, 44: 0.3})
    assert table.life_expectancy(40, term=2) == pytest.approx(0.95 + 0.9)


# Labels, errors and warnings.


def test_labels():
    table, index = life_table(), pd.Index([7, 3], name="number")

    def labels(values):
        return values.index.name, values.index.tolist()

    assert labels(table.annuity([50, 40.5], 0.03, term=5)) == ("age", [50, 40.5])
    assert labels(table.annuity(pd.Series([50, 40], index), 0.03)) == ("age", [50, 40])
    assert labels(table.reserve(40, 0.03, [2, 1])) == ("duration", [2, 1])
    assert labels(table.reserve([50, 40], 0.03, [2, 1])) == ("policy", [0, 1])
    assert labels(table.survival(40, [5, 10])) == ("policy", [0, 1])
    terms = pd.Series([5, 10], index, dtype="Int64")
    assert labels(table.survival(["50-54", 40], terms)) == ("number", [7, 3])
    premiums = gm.premium_table({"a": table}, pd.Series([50, 40], index), 0.03, term=terms)
    assert labels(premiums) == ("number", [7, 3])


def test_a_list_of_interest_as_long_as_the_policies_is_still_forward_rates():
    annuities = life_table().annuity([40, 40], [0.0, 0.25], term=[3, 3])
    assert_allclose(annuities, 1 + (1 - Q[40]) * (1 + (1 - Q[41]) / 1.25))


def column(*entries):
    return pd.Series(entries, ["a", "b"])


FRAME = pd.DataFrame({"age": [40, 50], "term": [5, 10], "rate": [0.02, 0.03]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.annuity([40, 50], 0.03, term=[5]), "age has 2, term has 1"),
        (lambda t: t.survival(column(40, 50), column(5, 6)[::-1]), "age and term .* indexes"),
        (lambda t: t.annuity(40, 0.03, term=column(5, np.nan)), "row b: term .*np.inf.* not nan"),
        (lambda t: t.annuity(40, 0.03, term=[5, None]), "row 1: term .* not None"),
        (lambda t: t.annuity(40, 0.03, term=pd.array([5, None])), "row 1: term"),
        (lambda t: t.annuity(40, 0.03, term=np.ma.masked_equal([5, 9], 9)), "row 1: term"),
        (lambda t: t.annuity(40, 0.03, term=[5, True]), "row 1: term .* not True"),
        (lambda t: t.annuity(40, 0.03, term=[5, 2.5]), "row 1: term must be a whole number"),
        (lambda t: t.annuity(40, 0.03, term=np.array([5], "m8[ns]")), "row 0: term"),
        (lambda t: t.annuity([40, 50], 0.03, term=-1), "^term must be"),
        (lambda t: t.annuity(40, 0.03, term=[[5, 6]]), "term .* shape"),
        (lambda t: t.annuity(40, 0.03, deferral=[0, np.inf]), "row 1: deferral"),
        (lambda t: t.annuity(40, 0.03, frequency=[12, 0]), "row 1: frequency"),
        (lambda t: t.annuity(column(40, np.nan), 0.03), "row b: age must be"),
        (lambda t: t.annuity(40, -0.4, term=[5, np.inf]), "row 1: At interest -0.4"),
        (lambda t: t.annuity(FRAME["age"], FRAME["rate"], term=FRAME["term"]), "forward rate"),
        (lambda t: t.life_expectancy(40, term=[1, 1.5], curtate=True), "row 1: term"),
        (lambda t: t.insurance(40, 0.03, term=5, endowment=[True, "no"]), "row 1: endowment"),
        (lambda t: t.insurance(40, 0.03, term=[5, np.inf], endowment=True), "row 1: An endowment"),
        (lambda t: t.premium(40, 0.03, column(5, 9), term=8), "row b: .*ends after 8.*pay_years"),
        (lambda t: t.reserve(40, 0.03, [5, 8.5], term=8), "row 1: .*before duration 8.5"),
        (lambda t: t.reserve(40, 0.03, [5, np.nan]), "row 1: duration"),
        (lambda t: t.reserve([40, 50], 0.03, [5, 9000]), "row 1: Nobody .* age 9050"),
    ],
)
@pytest.mark.parametrize("kind", ["life", "generational sample"])
def test_errors_name_the_argument_and_the_row(kind, call, message):
    with pytest.raises(ValueError, match=message):
        call(TABLES[kind]())


def test_errors_about_the_table_name_the_row():
    with pytest.raises(ValueError, match="row b: The table starts at age 0, after age -0.5"):
        life_table().survival(column(40, -0.5), 1)
    with pytest.raises(ValueError, match="row b: Age 100.5 needs .* no issue age 101"):
        select_table().survival(column(40, 100.5), 1)
    rows = {40: [0.01, 0.02], 41: [0.015, np.nan]}
    table = gm.SelectTable(rows, {42: 0.03, 43: 0.04, 44: 0.05}, closure="constant")
    assert table.survival([40, 40.5], [3, 1])[1] == pytest.approx(0.99 * 1.985 / 1.99)
    with pytest.raises(ValueError, match="row 1: Age 40.5 .* age 41 needs policy year 2"):
        table.survival([40, 40.5], [3, 1.1])


@pytest.mark.parametrize("derive", [lambda table: table, improved])
def test_one_warning_is_about_the_first_policy_that_needs_the_closure(derive):
    table = derive(gm.LifeTable.from_rates(RATES[:81], AGES[:81]))
    table.annuity([50, 60.5, 40], 0.03, term=[30, 20, 40])
    with pytest.warns(gm.DataWarning, match="value at age 60.5 ") as caught:
        table.annuity([50, 60.5, 40], 0.03, term=[30, np.inf, np.inf])
    assert len(caught) == 1
