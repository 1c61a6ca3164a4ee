"""Laws with given parameters."""

import importlib.util
import pickle
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import glmmort as gm

MIXTURE = [0.0213, 2.84, 7.21, 0.0234, 24.45, 8.64, 0.9553, 77.98, 10.99]
LAWS = {
    "carriere": MIXTURE,
    "gompertz": [5e-5, 0.1],
    "weibull": [80, 11],
    "inverse_weibull": [60, 6],
    "makeham": [5e-5, 0.1, 1e-3],
    "kannisto": [2e-5, 0.11],
    "siler": [0.03, 2.5, 4e-4, 4e-5, 0.095],
    "heligman_pollard": [6e-4, 0.02, 0.11, 8e-4, 11, 21, 5e-5, 1.1],
}
AGES = np.array([0.3, 1, 17.5, 40, 65, 90])


@pytest.fixture
def paper(monkeypatch):
    path = Path(__file__).parents[2] / "benchmarks" / "papers" / "mixture_law.py"
    monkeypatch.syspath_prepend(path.parent)
    spec = importlib.util.spec_from_file_location("mixture_law", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.slow
def test_printed_partial_expectations_reproduce_apart_from_three_misprints(paper):
    gaps = paper.expectations()["gap"]
    assert len(gaps) == 48
    assert set(gaps.index[gaps > 0.02]) == {
        ("male", "elderly", 1970),
        ("female", "infant", 1936),
        ("female", "adult", 1970),
    }


def test_printed_weights_give_the_papers_trend(paper):
    table = paper.trends()
    limit, a, b = table.loc[("female rho3", "ours"), ["limit", "a", "b"]]
    assert (round(limit, 2), round(a, 4), round(b, 2)) == (96.99, 0.0113, 1.71)
    ours, printed = table["rmse"].to_numpy().reshape(3, 2).T
    assert (ours < printed).all()


def test_components_are_scipys_distributions():
    rho1, m1, s1, rho2, m2, s2, rho3, m3, s3 = MIXTURE
    known = {
        "infant": (rho1, stats.weibull_min(m1 / s1, scale=m1)),
        "adult": (rho2, stats.invweibull(m2 / s2, scale=m2)),
        "elderly": (rho3, stats.gompertz(np.exp(-m3 / s3), scale=s3)),
    }
    law = gm.Law("carriere", MIXTURE)
    assert_allclose(law.survival(AGES), sum(w * x.sf(AGES) for w, x in known.values()), rtol=1e-12)
    assert_allclose(law.density(AGES), sum(w * x.pdf(AGES) for w, x in known.values()), rtol=1e-12)
    for name, (_, known_law) in known.items():
        assert_allclose(law.component(name).survival(AGES), known_law.sf(AGES), rtol=1e-12)
    assert_allclose(gm.Law("weibull", [m1, s1]).density(AGES), known["infant"][1].pdf(AGES))
    assert_allclose(gm.Law("inverse_weibull", [m2, s2]).density(AGES), known["adult"][1].pdf(AGES))


def test_hazards_are_the_stated_formulas():
    x = AGES
    rising = 2e-5 * np.exp(0.11 * x)
    known = {
        "gompertz": 5e-5 * np.exp(0.1 * x),
        "makeham": 5e-5 * np.exp(0.1 * x) + 1e-3,
        "kannisto": rising / (1 + rising),
        "siler": 0.03 * np.exp(-2.5 * x) + 4e-4 + 4e-5 * np.exp(0.095 * x),
    }
    for name, hazard in known.items():
        assert_allclose(gm.Law(name, LAWS[name]).hazard(x), hazard, rtol=1e-12)
    x = np.arange(1, 100)
    odds = 6e-4 ** ((x + 0.02) ** 0.11) + 8e-4 * np.exp(-11 * np.log(x / 21) ** 2) + 5e-5 * 1.1**x
    q = gm.Law("heligman_pollard", LAWS["heligman_pollard"]).q(x)
    assert_allclose(q / (1 - q), odds, rtol=1e-10)


@pytest.mark.parametrize("name", LAWS)
def test_functions_and_table_agree_with_each_other(name):
    law = gm.Law(name, LAWS[name], hazard_ratio=2.5)
    assert law.survival(0) == 1
    for age in (0, 63):
        died = integrate.quad(law.density, age, age + 1, epsabs=1e-13)[0]
        assert_allclose(law.q(age) * law.survival(age), died, rtol=1e-7, atol=1e-14)
    lived = integrate.quad(law.survival, 62.5, 65, points=[63, 64])[0] / law.survival(62.5)
    assert_allclose(law.partial_expectation(62.5, limit=65)["total"], lived, rtol=1e-9)
    falls, ages = name in ("carriere", "inverse_weibull"), np.arange(111)
    with pytest.warns(gm.DataWarning, match="then falls") if falls else nullcontext():
        table = law.life_table().to_frame(radix=1)
        expected = law.partial_expectation(ages, limit=130)["total"]
    assert_allclose(table["lx"], law.survival(ages), rtol=1e-9)
    assert_allclose(table["ex"], expected, rtol=1e-7)


def test_survival_underflows_but_q_does_not():
    law = gm.Law("carriere", [0, np.nan, np.nan, 0, np.nan, np.nan, 1, 60, 4])
    assert law.survival(100) == 0
    assert_allclose(law.hazard(100), np.exp(10) / 4)
    assert_allclose(law.q(100, width=1e-4), -np.expm1(-np.exp(10) * np.expm1(1e-4 / 4)), rtol=1e-7)
    assert law.partial_expectation([0, 65])[["infant", "adult"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="infant component is absent"):
        law.component("infant")


def test_shapes_of_the_answers():
    law = gm.Law("carriere", dict(gm.Law("carriere", MIXTURE).params.drop("rho3")))
    assert_allclose(law.params, MIXTURE)
    assert isinstance(law.hazard(3), float)
    assert law.hazard(0) == np.inf
    assert law.q([3, 1]).index.tolist() == [3, 1]
    assert law.q(pd.Series([3, 1], index=["x", "y"])).index.tolist() == ["x", "y"]
    assert list(law.partial_expectation()) == ["infant", "adult", "elderly", "total"]
    assert pickle.loads(pickle.dumps(law)).q(40) == law.q(40)
    assert eval(repr(law), {"Law": gm.Law}).q(40) == pytest.approx(law.q(40))


def test_ks_statistic_is_the_largest_gap_in_survival():
    law, other = gm.Law("gompertz", [5e-5, 0.1]), gm.Law("gompertz", [6e-5, 0.1])
    ages = np.arange(40, 90)
    curves = [x.survival(ages) / x.survival(40) for x in (law, other)]
    assert_allclose(law.ks_statistic(other.q(ages)), (curves[0] - curves[1]).abs().max())
    assert law.ks_statistic(law.life_table()) < 1e-12


def test_closure_keeps_the_young_ages_and_continues_with_the_law():
    law = gm.Law("kannisto", LAWS["kannisto"])
    rates = pd.Series([0.005, 3e-4, *np.geomspace(2e-4, 0.15, 17)], index=[0, 1, *range(5, 90, 5)])
    table = gm.LifeTable.from_rates(rates, closure="constant")
    before = table.to_frame()
    for age in (None, 70):
        closed, start = law.close(table, age).to_frame(), age or 85
        kept = ["mx", "qx", "ax", "lx"]
        assert_allclose(closed.loc[: start - 1, kept], before.loc[: start - 1, kept])
        assert_allclose(closed.loc[start:109, "qx"], law.q(np.arange(start, 110)))
        assert_allclose(closed.loc[start, "ex"], law.partial_expectation(start, 130)["total"])
    with pytest.raises(ValueError, match="start one of the table's intervals"):
        law.close(table, 83)


def test_a_tail_that_outlives_the_table_is_reported():
    with pytest.warns(gm.DataWarning, match="27.3% of the lives of age 0 alive at 130"):
        gm.Law("weibull", [100, 100]).life_table()


def test_component_plot_adds_up():
    law = gm.Law("carriere", MIXTURE)
    for which in ("hazard", "density"):
        total, *parts = law.plot_components(AGES, which).axes[0].lines
        assert [line.get_label() for line in parts] == law.components
        assert_allclose(total.get_ydata(), getattr(law, which)(AGES))
        assert_allclose(sum(line.get_ydata() for line in parts), total.get_ydata())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.Law("gomperz", [1, 1]), "law must be one of"),
        (lambda: gm.Law("gompertz", {"a": 1, "B": 1}), "has the parameters a, b"),
        (lambda: gm.Law("gompertz", [1]), "has the parameters a, b"),
        (lambda: gm.Law("gompertz", [1e-4, -0.1]), "b must be positive"),
        (lambda: gm.Law("makeham", [0, 0.1, 0]), "a must be positive"),
        (lambda: gm.Law("carriere", [0.5, *MIXTURE[1:]]), "must sum to 1"),
        (lambda: gm.Law("gompertz", [1e-4, 0.1]).q([5, 2001]), "between 0 and 150, not 2001"),
        (lambda: gm.Law("gompertz", [1e-4, 0.1]).partial_expectation(111), "beyond the limit"),
        (lambda: gm.Law("gompertz", [1e-4, 0.1]).life_table(last_age=130), "below 130"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
