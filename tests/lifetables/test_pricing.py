"""Rated and generational tables, curves of interest and reserves, against values and recursions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import AGES, SELECT, ULTIMATE, select_table, ultimate_table

import glmmort as gm


def by_hand(q, interest):
    """The annuity-due and the insurance of a life that meets these probabilities."""
    alive = np.append(1, np.cumprod(1 - q))[:-1]
    rates = np.append(interest, np.repeat(np.ravel(interest)[-1], len(q)))[: len(q)]
    v = np.append(1, np.cumprod(1 / (1 + rates)))
    return alive @ v[:-1], (alive * q) @ v[1:]


def test_reference_values():
    table, curve = ultimate_table(), [0.02, 0.03, 0.04]
    improved = table.improve(0.01, base_year=2020, issue_year=2020)
    assert improved.annuity(65, 0.05) == pytest.approx(13.934917, abs=1e-6)
    assert table.scaled(1.5).annuity(65, 0.05) == pytest.approx(12.460498, abs=1e-6)
    assert table.annuity(65, curve) == pytest.approx(15.274528, abs=1e-6)
    assert table.insurance(65, curve) == pytest.approx(0.440470, abs=1e-6)
    assert table.reserve(40, 0.05, 10) == pytest.approx(0.07764875, abs=1e-8)
    policy = {"term": 20, "endowment": True}
    assert 5e5 * select_table().premium(50, 0.05, **policy) == pytest.approx(15114.3252, abs=1e-4)
    reserves = 5e5 * select_table().reserve(50, 0.05, [1, 10], **policy)
    assert_allclose(reserves, [15369.2757, 190339.4455], rtol=0, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_generational_table_follows_the_diagonal_of_its_scale(seed):
    rng = np.random.default_rng(seed)
    age, issued, curve = rng.integers(30, 80), rng.integers(2005, 2030), rng.uniform(0, 0.06, 7)
    scale = pd.DataFrame(rng.uniform(-0.01, 0.03, (len(AGES), 40)), AGES, range(2000, 2040))
    q = np.append(SELECT.loc[age], ULTIMATE.loc[age + 2 :])
    for s in range(len(q) - 1):
        falls = 1 - scale.loc[age + s].reindex(range(2000, 2200)).ffill()
        q[s] *= falls.loc[2016 : issued + s].prod() / falls.loc[issued + s + 1 : 2015].prod()
    table = select_table().improve(scale, base_year=2015, issue_year=issued)
    found = table.annuity(age, curve), table.insurance(age, curve)
    assert_allclose(found, by_hand(np.minimum(q, 1), curve), rtol=1e-10)
    assert_allclose(table.to_frame().loc[age, :10], q[:10])


TABLES = {
    "ultimate": ultimate_table,
    "select": select_table,
    "rated": lambda: select_table().scaled(2),
    "generational": lambda: select_table().improve(0.015, base_year=2015, issue_year=2020),
}
POLICIES = [{}, {"pay_years": 5}, {"term": 12, "endowment": True}, {"term": 8, "deferral": 4}]


@pytest.mark.parametrize("policy", POLICIES, ids=str)
@pytest.mark.parametrize("kind", TABLES)
def test_reserves_obey_the_yearly_recursion(kind, policy):
    table, curve, years = TABLES[kind](), np.linspace(0.01, 0.05, 12), np.arange(12)
    reserves = table.reserve(50, curve, range(13), **policy).to_numpy()
    alive = np.array([table.survival(50, t) for t in range(13)])
    q = 1 - alive[1:] / alive[:-1]
    premiums = table.premium(50, curve, **policy) * (years < policy.get("pay_years", 99))
    claims = q * (years >= policy.get("deferral", 0))
    assert reserves[0] == pytest.approx(0, abs=1e-14)
    assert_allclose((reserves[:-1] + premiums) * (1 + curve), claims + (1 - q) * reserves[1:])


def test_a_flat_curve_is_one_rate_with_every_option():
    table, options = ultimate_table(), {"deferral": 3, "frequency": 12, "due": False}
    for curve in ([0.04] * 200, pd.Series(0.04, range(1, 9)), np.full(1, 0.04)):
        assert table.annuity(60.5, curve, **options) == pytest.approx(
            table.annuity(60.5, 0.04, **options), rel=1e-12
        )


def test_the_forms_of_a_scale_agree():
    table, years = select_table(), {"base_year": 2015, "issue_year": 2020}
    by_age = pd.Series(0.02, AGES)
    scales = [0.02, by_age, by_age.to_frame("rate"), pd.DataFrame({2016: by_age, 2017: by_age})]
    values = [table.improve(x, **years).premium(45, 0.04) for x in scales]
    assert_allclose(values, values[0])
    assert table.improve(0, **years).premium(45, 0.04) == pytest.approx(table.premium(45, 0.04))
    period = table.improve(0.02, base_year=2015, year=2020)
    assert period.premium(45, 0.04) == pytest.approx(table.scaled(0.98**5).premium(45, 0.04))


def test_a_rating_stops_at_certain_death_and_leaves_the_table_alone():
    table = gm.LifeTable.from_probabilities([0.1, 0.6, 0.7, 1], range(90, 94))
    assert table.scaled(2).life_expectancy(90, curtate=True) == pytest.approx(0.8)
    assert table.scaled(0.5).survival(90, 4) == 0
    assert table.survival(90, 1) == pytest.approx(0.9)


def test_each_path_of_a_sample_is_priced_as_its_own_table():
    rates = np.outer([0.8, 1, 1.3], -np.log1p(-ULTIMATE.loc[40:105]))
    sample = gm.LifeTableSample.from_rates(rates, range(40, 106))

    def priced(table):
        return table.scaled(1.2).improve(0.01, base_year=2010, issue_year=2020)

    own = [priced(gm.LifeTable.from_rates(x, range(40, 106))) for x in rates]
    reserves = [x.reserve(50, [0.02, 0.03], 10) for x in own]
    assert_allclose(priced(sample).reserve(50, [0.02, 0.03], 10), reserves)
    assert priced(sample)[2].premium(50, 0.03) == pytest.approx(own[2].premium(50, 0.03))
    limits = priced(sample).conf_int("reserve", 50, [0.02, 0.03], duration=[5, 10])
    assert_allclose(limits.loc[10, ["lower", "upper"]], np.quantile(reserves, [0.025, 0.975]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.annuity(60, [2, 3, 4]), "such as 0.05"),
        (lambda t: t.annuity(60, pd.Series([0.02, 0.03], [1, 5])), "every year"),
        (lambda t: t.reserve(60, 0.03, 11, term=10), "ends after 10"),
        (lambda t: t.reserve([50, 60], 0.03, [1, 2, 3]), "age has 2, duration has 3"),
        (lambda t: t.scaled(-1), "factor"),
        (lambda t: t.improve(1.5, base_year=2015, issue_year=2020), "0.015 for 1.5%"),
        (
            lambda t: t.improve(pd.DataFrame(0.01, AGES, [2020, 2021]), base_year=2000, year=2021),
            "starts in 2020",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(ultimate_table())
