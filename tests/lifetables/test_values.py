import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from support import shared

import glmmort as gm


def test_survivors_falling_by_ten():
    table = gm.LifeTable.from_survivors(range(100, 0, -10))
    assert_allclose(table.insurance(7, 0), 1)
    assert_allclose(table.insurance(7, 0.05), 0.907749, atol=5e-7)
    assert_allclose(table.annuity(7, 0.05), 1.937264, atol=5e-7)
    assert_allclose(table.life_expectancy([7, 7.5, 9.5]), [1.5, 1.25, 0.25])
    with pytest.raises(ValueError, match="Nobody"):
        table.life_expectancy(10)


def test_taiwan_twenty_pay_whole_life():
    rows = shared("data/taiwan.csv").query("sex == 'male' and year == 2007 and age < 100")
    m = rows.deaths / rows.exposure
    table = gm.LifeTable.from_probabilities([*(m / (1 + m / 2)), 1])
    assert_allclose(1000 * table.premium(30, 0.05, pay_years=20), 10.53, atol=0.005)
    assert_allclose(1000 * table.premium(30, 0.02, pay_years=20), 25.22, atol=0.005)


@pytest.mark.slow
def test_against_plain_sums():
    rng = np.random.default_rng(2)
    for _ in range(60):
        q = rng.uniform(0.1, 0.3, rng.integers(1, 12))
        table = gm.LifeTable.from_probabilities(q, 40 + np.arange(len(q)), closure="constant")
        x, wait, n = (int(value) for value in rng.integers([0, 0, 1], [14, 6, 20]))
        interest = rng.uniform(-0.02, 0.1)
        future = np.append(q, np.full(600, q[-1]))[x:]
        alive = np.append(1, np.cumprod(1 - future))
        worth = alive * (1 + interest) ** -np.arange(len(alive))
        claims = worth[:-1] * future / (1 + interest)
        age, cover = 40 + x, {"term": n, "deferral": wait}
        pairs = [
            (table.survival(age, n), alive[n]),
            (table.life_expectancy(age), alive.sum() - 0.5),
            (table.life_expectancy(age, term=n), (alive[:n] + alive[1 : n + 1]).sum() / 2),
            (table.life_expectancy(age, curtate=True), alive[1:].sum()),
            (table.life_expectancy(age, term=n, curtate=True), alive[1 : n + 1].sum()),
            (table.annuity(age, interest), worth.sum()),
            (table.annuity(age, interest, deferral=wait, due=False), worth[wait + 1 :].sum()),
            (table.annuity(age, interest, **cover), worth[wait : wait + n].sum()),
            (table.insurance(age, interest), claims.sum()),
            (table.insurance(age, interest, **cover), claims[wait : wait + n].sum()),
            (table.insurance(age, interest, term=0, deferral=n, endowment=True), worth[n]),
            (table.premium(age, interest), claims.sum() / worth.sum()),
            (table.premium(age, interest, pay_years=n), claims.sum() / worth[:n].sum()),
            (
                table.premium(age, interest, endowment=True, **cover),
                (claims[wait : wait + n].sum() + worth[wait + n]) / worth[: wait + n].sum(),
            ),
        ]
        assert_allclose(*zip(*pairs, strict=True), rtol=1e-10)


def test_monthly_annuity_under_uniform_deaths():
    table = gm.LifeTable.from_probabilities(np.linspace(0.05, 0.4, 40), range(60, 100))
    i, d = 0.05, 0.05 / 1.05
    i12, d12 = 12 * (1.05 ** (1 / 12) - 1), 12 * (1 - 1.05 ** (-1 / 12))
    ages = [60, 80, 99]
    expected = (i * d * table.annuity(ages, i) - (i - i12)) / (i12 * d12)
    assert_allclose(table.annuity(ages, i, frequency=12), expected, rtol=1e-10)
    assert_allclose(table.annuity(ages, i, frequency=12, due=False), expected - 1 / 12, rtol=1e-10)


@pytest.mark.parametrize(("age", "term"), [(0, 1), (1.5, 3), (71.25, 3.5), (85, 5)])
def test_expectation_is_the_area_under_survival(age, term):
    lower = np.array([0, 1, *range(5, 100, 5)])
    table = gm.LifeTable.from_rates(0.05 * 0.3**lower + 4e-5 * np.exp(0.1 * lower), lower)
    times = np.linspace(0, term, 201)
    area = simpson([table.survival(age, time) for time in times], x=times)
    assert_allclose(table.life_expectancy(age, term=term), area, rtol=1e-8)


def test_shapes():
    table = gm.LifeTable.from_rates([0.02] * 35, range(55, 90))
    assert isinstance(table.annuity(np.int64(60), 0.03), float)
    values = table.annuity(pd.Series([70, 60]), 0.03)
    assert list(values.index) == [70, 60] and values.name == "annuity"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.annuity(60, 5), "0.05 for 5%"),
        (lambda t: t.annuity(60, np.nan), "interest"),
        (lambda t: t.annuity(60, -0.05), "infinite"),
        (lambda t: t.annuity(50, 0.05), "starts at age 55"),
        (lambda t: t.annuity(np.nan, 0.05), "age must be"),
        (lambda t: t.annuity([], 0.05), "empty"),
        (lambda t: t.annuity(60, 0.05, term=2.5), "term"),
        (lambda t: t.annuity(60, 0.05, due="no"), "True or False"),
        (lambda t: t.insurance(60, 0.05, deferral=-1), "deferral"),
        (lambda t: t.insurance(60, 0.05, endowment=True), "needs a term"),
        (lambda t: t.premium(60, 0.05, pay_years=20, term=10), "ends after 10"),
        (lambda t: t.premium(60, 0.05, pay_years=0), "pay_years"),
        (lambda t: t.life_expectancy(60, term=-1), "term"),
        (lambda t: t.to_frame(radix=0), "radix"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(gm.LifeTable.from_rates([0.02] * 35, range(55, 90)))
