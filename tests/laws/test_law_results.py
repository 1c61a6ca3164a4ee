"""What a fitted law answers, warns of and refuses."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import expect_warnings

import glmmort as gm

DENMARK = gm.datasets.load_denmark()
OLD = DENMARK.query("year == 2000 and 60 <= age < 95")
MEN = OLD.query("sex == 'male'")
Q = gm.Law("makeham", [5e-5, 0.1, 1e-3]).q(range(30, 90)) * (1 + np.cos(np.arange(60)) / 50)


def law(data, formula="deaths ~ 1", name="gompertz", **options):
    return gm.MortalityLaw.from_formula(formula, data, law=name, **options)


def grouped(lower):
    men = DENMARK.query("year == 2000 and sex == 'male' and age >= @lower[0]")
    ages = np.array(lower)[np.searchsorted(lower, men["age"], side="right") - 1]
    return men.groupby(ages)[["deaths", "exposure"]].sum().rename_axis("age").reset_index()


def reloaded(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    file.seek(0)
    return gm.load(file)


def test_predictions_table_and_law_agree():
    fit = law(OLD, "deaths ~ sex", "kannisto").fit()
    ages = np.arange(60, 110)
    rates = fit.predict({"age": ages, "sex": "male"}, which="rate")
    table = fit.life_table(sex="male").to_frame(radix=1)
    assert_allclose(table.loc[ages, "mx"], rates, rtol=1e-9)
    men = fit.law({"sex": "male"})
    assert_allclose(men.hazard_ratio, np.exp(fit.params["sex[T.male]"]))
    assert_allclose(table.loc[ages, "lx"], men.survival(ages) / men.survival(60))
    assert fit.life_table(sex="male", closure="constant").ages[-1] == 94
    with pytest.raises(ValueError, match="differs by sex. Choose one"):
        fit.life_table()
    with pytest.raises(ValueError, match="where names 'region'"):
        fit.law({"region": 1})


def test_the_calendar_year_as_a_covariate():
    data = DENMARK.query("sex == 'male' and 60 <= age < 95 and year >= 2000")
    raw, centred = (law(data, f"deaths ~ {x}").fit() for x in ("year", "I(year - 2000)"))
    assert raw.converged
    assert_allclose(raw.params[1:], centred.params[1:], rtol=1e-6)
    assert_allclose(raw.bse[1:], centred.bse[1:], rtol=1e-5)
    later = raw.predict({"age": 80, "year": 2030}, which="rate")
    assert_allclose(centred.life_table(2030).to_frame().loc[80, "mx"], later, rtol=1e-6)
    with pytest.raises(ValueError, match="Give year="):
        raw.life_table()
    with pytest.warns(gm.IdentificationWarning, match="Centre the covariate"):
        law(data.query("age % 5 == 0"), "deaths ~ year", "kannisto", width=1).fit()
    with pytest.raises(ValueError, match="no time-series forecast"):
        law(data, "deaths ~ C(year)").fit().forecast(5)


def test_covariates_that_change_with_age_give_a_table_but_no_law():
    fit = law(MEN, "deaths ~ I(age >= 80)").fit()
    table = fit.life_table(closure="constant").to_frame()
    assert_allclose(table["mx"], fit.predict(which="rate"))
    with pytest.raises(ValueError, match="not one law"):
        fit.law()


@pytest.mark.slow
def test_labels_and_bare_ages_give_one_fit_which_survives_saving():
    data = grouped([0, 1, *range(5, 90, 5)])
    labels = ["<1", "1-4", *(f"{x}-{x + 4}" for x in range(5, 85, 5)), "85+"]
    bare = law(data, name="makeham", open_age=85).fit()
    labelled = law(data.assign(age=labels).sample(frac=1, random_state=0), name="makeham").fit()
    assert_allclose(bare.params, labelled.params, rtol=1e-6)
    assert "(1 year from age 0, 4 years from age 1, 5 years from age 5, open at 85)" in " ".join(
        str(bare.summary()).split()
    )
    wanted = bare.predict({"age": ["1-4", "60-64", "85+", "90-94", None]}, which="rate")
    assert wanted.isna().tolist() == [False] * 4 + [True]
    for fit in (bare, labelled):
        for copy in (
            reloaded(fit),
            reloaded(fit, remove_data=True),
            pickle.loads(pickle.dumps(fit)),
        ):
            found = copy.predict({"age": [1, 60, 85, 90, np.nan]}, which="rate")
            assert_allclose(found, wanted, rtol=1e-6)
            assert str(copy.summary()) == str(fit.summary())
            assert copy.life_table().life_expectancy() == fit.life_table().life_expectancy()


def test_a_row_left_out_does_not_widen_its_neighbours():
    data = grouped([0, 1, *range(5, 90, 5)]).astype(float)
    data.loc[1, "deaths"] = np.nan
    fit = law(data, open_age=85).fit()
    assert_allclose(fit.fittedvalues[0], fit.predict(data[:1].assign(age="<1")))
    single = law(MEN.query("age not in (70, 91, 92, 93)")).fit()
    assert_allclose(*single.predict({"age": ["90", "90-90"]}, which="rate"))
    with pytest.raises(ValueError, match="no row from age 70, 91"):
        single.ks_statistic()


def test_doubtful_ages_are_reported():
    with pytest.warns(gm.IdentificationWarning, match="unevenly spaced"):
        law(grouped([40, 45, 50, 55, 65, 75, 85]), open_age=85).fit()
    with pytest.warns(gm.IdentificationWarning, match="pass open_age=90"):
        law(grouped(list(range(60, 91)))).fit()


def test_an_absent_component_is_named_and_has_no_errors():
    with expect_warnings("unsupported-law") as caught:
        fit = law(MEN, name="siler").fit()
    assert ["infant" in str(x.message) for x in caught] == [True, False]
    assert "background component: the best fit has a2 = 0" in str(caught[1].message)
    simple = law(MEN).fit()
    assert fit.converged
    assert_allclose(fit.params, [0, np.nan, 0, *simple.params], rtol=1e-6)
    assert_allclose(fit.bse, [np.nan] * 3 + [*simple.bse], rtol=1e-5)
    assert_allclose(fit.aic, simple.aic + 6)
    assert_allclose(reloaded(fit).law().q(70), simple.law().q(70), rtol=1e-6)
    with expect_warnings("unsupported-law"):
        assert_allclose(fit.model.fit(fit.params).llf, fit.llf)
    replicates = fit.bootstrap(3, seed=0, progress=False).params
    assert (replicates["b1"].isna() == (replicates["a1"] == 0)).all()


def test_a_parameter_at_its_limit_or_left_open_has_no_error():
    children = DENMARK.query("year == 2000 and sex == 'male' and age < 10")
    with pytest.warns(gm.IdentificationWarning, match="Gompertz law: b ran to the limit"):
        assert law(children).fit().bse.isna().all()
    with pytest.warns(gm.IdentificationWarning, match="barely determine the infant component"):
        fit = law(grouped(list(range(0, 90, 5))), name="siler", open_age=85).fit()
    assert np.isnan(fit.bse["b1"])
    assert fit.bse[["a2", "a3", "b3"]].notna().all()


@pytest.mark.parametrize("extra", ["twice", "age", "one"])
def test_an_aliased_covariate_is_named(extra):
    data = OLD.assign(twice=2.0 * (OLD["sex"] == "male"), one=1.0)
    with pytest.warns(gm.IdentificationWarning, match=f"Not identified.*: {extra}"):
        fit = law(data, f"deaths ~ sex + {extra}").fit()
    plain = law(data, "deaths ~ sex").fit()
    assert_allclose(fit.params, [*plain.params, 0], rtol=1e-7)
    assert_allclose(fit.bse, [*plain.bse, np.nan], rtol=1e-6)
    assert fit.k == 3
    assert_allclose(fit.predict(data), plain.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_with_no_deaths_is_named(level):
    data = pd.concat([OLD, MEN.assign(sex=level, deaths=0)], ignore_index=True)
    with pytest.warns(gm.IdentificationWarning, match=f"no deaths at sex {level}"):
        fit = law(data, "deaths ~ sex", "kannisto").fit()
    plain = law(OLD, "deaths ~ sex", "kannisto").fit()
    assert_allclose(fit.fittedvalues, [*plain.fittedvalues, *[0] * len(MEN)], rtol=1e-6)
    assert_allclose(fit.bse[:2], plain.bse[:2], rtol=1e-5)
    assert fit.bse.isna().sum() == 1
    with pytest.raises(ValueError, match="hazard ratio is 0"):
        fit.law({"sex": level})


def test_a_coefficient_with_no_finite_estimate_is_named():
    data = pd.concat([OLD.assign(x=0.0), MEN.assign(x=-1.0, deaths=0)], ignore_index=True)
    with pytest.warns(gm.IdentificationWarning, match="no finite estimate of x:"):
        fit = law(data, "deaths ~ x + sex").fit()
    plain = law(OLD, "deaths ~ sex").fit()
    assert np.isnan(fit.bse["x"])
    assert_allclose(fit.bse.drop("x"), plain.bse, rtol=1e-4)


def test_too_few_iterations():
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 "):
        fit = law(DENMARK.query("year == 2000 and age < 95"), name="makeham").fit(maxiter=1)
    assert not fit.converged


def test_the_mixtures_weights_are_one_constraint():
    fit = law(DENMARK.query("year == 1980 and sex == 'male' and age < 95"), name="carriere").fit()
    assert fit.k == 8
    assert_allclose(fit.t_test("rho1 + rho2").sd, fit.bse["rho3"])
    with pytest.raises(ValueError, match=r"rho1 \+ rho2 \+ rho3 = 1"):
        fit.wald_test("rho1 + rho2 + rho3 = 0.5")
    assert fit.wald_test_terms().table.index.tolist() == fit.law().components
    points, total, *parts = fit.plot_components().axes[0].lines
    assert (len(points.get_xdata()), len(parts)) == (95, 3)
    assert_allclose(total.get_ydata(), fit.law().hazard(total.get_xdata()))


def test_the_calls_of_every_model():
    fit, pooled = law(OLD, "deaths ~ sex").fit(), law(OLD).fit()
    male = (OLD["sex"] == "male").astype(float)
    arrays = gm.MortalityLaw(
        OLD["deaths"], male, exposure=OLD["exposure"], age=OLD["age"], law="gompertz"
    ).fit()
    assert_allclose(arrays.params, fit.params, rtol=1e-7)
    assert arrays.law({"sex": 1}).q(70) == pytest.approx(fit.law({"sex": "male"}).q(70))
    assert fit.compare_lr_test(pooled)[2] == 1
    assert fit.effects("senescent").index.tolist() == ["a", "b"]
    assert len(fit.predict(OLD[:0])) == 0
    assert "Gompertz law" in fit.summary2().as_html()
    for figure in (fit.plot_effects(), fit.plot_residuals(), fit.plot_fit(group="sex")):
        assert figure.axes[0].has_data()
    before = fit.law({"sex": "male"}).q(70)
    fit.remove_data()
    assert fit.law({"sex": "male"}).q(70) == before


def test_ks_statistic_of_deaths():
    fit = law(MEN).fit()
    observed, fitted = (
        np.exp(-(x / MEN["exposure"]).cumsum()) for x in (MEN["deaths"], fit.predict())
    )
    assert_allclose(fit.ks_statistic(), (observed - fitted)[:-1].abs().max())


def test_a_table_has_a_loss_and_claims_no_aic():
    q = pd.concat([Q, pd.Series({90: np.nan, 91: 1.0})])
    fit = reloaded(gm.MortalityLaw.from_rates(q, "makeham").fit())
    assert np.isnan([fit.llf, fit.aic, fit.bic, fit.deviance]).all()
    text = str(fit.summary())
    assert f"{fit.loss:.6g}" in text
    assert "1 with missing q; 1 with q = 1" in text
    assert "AIC" not in text + fit.summary2().as_text()
    assert_allclose(fit.predict({"age": [100]}), fit.law().q(100))
    assert_allclose(fit.life_table().to_frame().loc[30:89, "qx"], fit.fittedvalues)
    assert reloaded(fit, remove_data=True).loss == fit.loss
    with pytest.raises(ValueError, match="not fitted to deaths"):
        gm.compare([fit, fit])
    with pytest.raises(ValueError, match="no deaths to resample"):
        fit.bootstrap()
    table = fit.law().life_table(30, 100)
    assert_allclose(gm.MortalityLaw.from_rates(table, "makeham").fit().params, fit.params, 1e-5)
    weights = pd.Series(1.0 * (Q.index < 70), index=Q.index)[::-1]
    weighted = gm.MortalityLaw.from_rates(Q, "makeham", weights=weights).fit()
    assert_allclose(weighted.loss, gm.MortalityLaw.from_rates(Q.loc[:69], "makeham").fit().loss)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: law(MEN[:3], name="siler"), "needs at least 5 ages"),
        (lambda: law(MEN.assign(age=MEN["age"] + 0.5)), "not whole.*rate='hazard'"),
        (lambda: law(MEN.assign(age=MEN["age"] + 1900)), "not between 0 and 150"),
        (lambda: law(MEN.assign(age=MEN["age"] - 60), name="weibull", rate="hazard"), "is 0"),
        (lambda: law(MEN[:2].assign(age=["60-64", "65+"]), rate="hazard"), "is a group"),
        (lambda: law(MEN, family="binomial", open_age=94), "open group"),
        (lambda: law(MEN, open_age=90), "ages run to 94"),
        (lambda: law(MEN, width=0), "width must be"),
        (lambda: law(MEN, rate="hazard", width=5), "has none"),
        (lambda: law(MEN.assign(b=MEN["age"] % 2), "deaths ~ b"), "uses the name 'b'"),
        (lambda: law(DENMARK[:400], "deaths ~ bilinear(age, year)"), "cannot take bilinear"),
        (lambda: law(MEN).fit(loss="squares"), "loss must be one of"),
        (lambda: law(MEN).fit([1e-4, -1]), "b must be positive"),
        (lambda: law(MEN.assign(deaths=MEN["age"] % 60)).fit(loss="relative"), "no deaths in row"),
        (lambda: gm.MortalityLaw.from_rates(Q * 1000), "not per 1,000"),
        (lambda: gm.MortalityLaw.from_rates(pd.concat([Q, Q])), "more than once"),
        (lambda: gm.MortalityLaw.from_rates(Q).fit(loss="poisson"), "one of 'relative'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
