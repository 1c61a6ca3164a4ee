"""The public calls whose outputs are held to a release's, as one short script for each case.

A statement's text is its key in the snapshot, so add cases and leave these as they are. Scripts
that are shared by many fits include calls that some refuse; the refusal is then the output.
"""

from functools import cache

import estimators
import numpy as np
import pandas as pd

import glmmort as gm


def estimate(name, variant="plain", **extra):
    """Fit an estimator to a variant of its data, with all its warnings."""
    estimator, _, formula, options, method = estimators.CASES[name]
    _, keywords, terms = estimators.VARIANTS[variant]
    data = estimators.crossed_data(name, variant)
    return estimator.from_formula(formula + terms, data, **options, **keywords).fit(
        **method, **extra
    )


def settled(name, variant="plain", **extra):
    """As `estimate`, but iterated until the result no longer shows which start it came from."""
    return estimate(name, variant, tol=1e-17, **extra)


@cache
def _denmark():
    return gm.datasets.load_denmark()


def danes(query):
    return _denmark().query(query).copy()


def regions(count, ages, years):
    """Simulated: regions whose levels differ at random, with overdispersed deaths."""
    rng = np.random.default_rng(7)
    axes = [range(count), ages, years]
    data = pd.MultiIndex.from_product(axes, names=["region", "age", "year"]).to_frame(index=False)
    data = data.merge(pd.Series(["female", "male"], name="sex"), how="cross")
    data["z"] = np.sin(data.age + 2 * (data.sex == "male"))
    data["w"] = rng.integers(1, 4, len(data))
    data["exposure"] = rng.uniform(1000, 3000, len(data)).round()
    log_rate = -4.5 + 0.09 * (data.age - 60) + 0.1 * np.sin(data.age / 3) + 0.05 * data.z
    log_rate += 0.3 * (data.sex == "male") - 0.02 * (data.year - 2000) + 0.03 * np.cos(data.year)
    log_rate += rng.normal(0, 0.2, count)[data.region] + rng.normal(0, 0.1, len(data))
    data["deaths"] = rng.poisson(data.exposure * np.exp(log_rate))
    return data.assign(region=[f"r{x:03}" for x in data.region])


def town(query="60 <= age < 80 and year >= 2005"):
    """Simulated: a fiftieth of Denmark, with higher mortality at the younger ages."""
    data = danes(query)
    mean = data.deaths / 50 * (1.9 - 0.01 * data.age)
    deaths = np.random.default_rng(1).poisson(mean)
    return data.assign(exposure=data.exposure / 50, deaths=deaths)


def makeham():
    return pd.Series(0.0004 + 2.5e-5 * np.exp(0.095 * np.arange(111)))


def standard():
    factors = {1: 0.5, 2: 0.7, 3: 0.9, "ultimate": 1.0}
    return gm.SelectTable.from_attained(
        pd.DataFrame({s: f * makeham() for s, f in factors.items()})
    )


def policies(count=20_000):
    """Simulated: policies with a sum assured, which end by death or by lapse."""
    rng = np.random.default_rng(2)
    issue, age = rng.uniform(2008, 2016, count), rng.integers(60, 70, count)
    death = issue + rng.exponential(1 / makeham().to_numpy()[age + 2])
    lapse = issue + rng.exponential(12, count)
    columns = {"issue": issue, "issue_age": age, "died": death < lapse}
    amount = rng.choice([1.0, 2.0, 10.0], count)
    return pd.DataFrame(columns | {"exit": np.minimum(death, lapse), "amount": amount})


def insured(**options):
    return gm.tabulate(
        policies(), issue_age="issue_age", age_basis="last", start=2010, end=2016, **options
    )


def group_of(fit):
    return {"sex": "male"} | ({"region": "r003"} if "region" in fit.model.formula else {})


def beard(x, a, b, k):
    return a * np.exp(b * x) / (1 + k * a * np.exp(b * x))


NAMES = {"gm": gm, "np": np, "pd": pd, "data_of": estimators.crossed_data}
HELPERS = (estimate, settled, danes, regions, town, makeham, standard, insured, group_of, beard)
NAMES |= {function.__name__: function for function in HELPERS}

# Each of these reads `fit`, and `_data`, to which it was fitted.
ESTIMATES = """
fit.summary()
fit.cov_params()
fit.conf_int(0.1)
{name: fit.effects(name) for name in fit.effect_names}
fit.get_prediction(_data.iloc[::7], which="rate").summary_frame()
fit.wald_test_terms()
"""
QUANTITIES = """
fit.t_test(np.eye(len(fit.params))[[1, -1]])
fit.get_prediction().summary_frame(0.1)
fit.get_hat_matrix_diag()
fit.rate_ratios()
fit.standardize(by="sex")
fit.get_margeff().summary_frame()
fit.life_table(_data.year.max(), where=group_of(fit), closure="constant").to_frame()
"""
DIAGNOSTICS = """
fit.get_influence().summary_frame(dfbetas=False)
fit.get_influence(observed=False).dfbetas
fit.resid_quantile(seed=1)
fit.mape()
fit.drop1()
"""
SELECTION = """
fit.select_factors(2010, where={"sex": "male"}, alpha=0.05)
fit.select_period(year=2010, where={"sex": "male"})
fit.select_period("test", year=2010, where={"sex": "male"})
_table = fit.select_table(2010, where={"sex": "male"}, closure="constant")
_table.to_frame()
_table.conf_int()
_table.ultimate.premium([50, 55], 0.03, term=10)
"""
CONTRASTS = """
fit.net_drift()
fit.mean_reduction()
fit.second_differences("age")
fit.second_differences("cohort", alpha=0.1)
fit.deviance_table()
"""
FORECASTS = """
forecast = fit.forecast(3)
forecast.conf_int()
fit.forecast(3, "observed", uncertainty="full").conf_int(0.1)
"""
DRAWS = """
_paths = fit.simulate(3, n=8, seed=1)
_paths.quantile(0.3)
fit.simulate(3, n=8, seed=1, uncertainty="full").path_rates(_data.year.max() + 3)
_boot = fit.bootstrap(3, seed=1, n_jobs=1, progress=False)
_boot.params
_boot.simulate(2, seed=2, n_jobs=1, progress=False).path_rates(_data.year.max() + 2)
"""

SCRIPTS = {}

ESTIMATORS = """
glm glm_product glm_select lee_carter lee_carter_two lee_carter_binomial
lee_carter_negative_binomial lee_carter_svd select select_monotone select_two_stage
select_two_stage_printed select_two_stage_svd reduced reduced_free apc apc_lognormal
apc_constrained apc_autoregressive apc_sequential_apc apc_sequential_acp renshaw_haberman
renshaw_haberman_zero m2 m2_sequential m5 m6 m7 m8 plat li_lee li_lee_svd
renshaw_haberman_autoregressive glm_smooth lee_carter_smooth select_smooth apc_smooth
renshaw_haberman_smooth law
"""
for name in ESTIMATORS.split():
    script = f"_data = data_of({name!r}, 'plain')\nfit = estimate({name!r})\n"
    script += ESTIMATES + QUANTITIES + FORECASTS
    if name != "m2":  # Each of its refits takes seconds.
        script += DIAGNOSTICS + DRAWS
    if "select" in name or "reduced" in name:
        script += SELECTION
    if name.startswith("apc"):
        script += CONTRASTS
    SCRIPTS[f"estimator-{name}"] = script

VARIANTS = {
    "glm": "binomial negative_binomial weighted offset covariate sparse",
    "lee_carter": "weighted offset covariate grouped ragged sparse",
    "apc": "binomial grouped ragged",
    "select": "negative_binomial sparse",
    "m7": "binomial",
    "glm_smooth": "negative_binomial weighted sparse",
    "lee_carter_smooth": "binomial sparse",
    "law": "negative_binomial grouped",
}
for name, variants in VARIANTS.items():
    for variant in variants.split():
        script = f"_data = data_of({name!r}, {variant!r})\nfit = estimate({name!r}, {variant!r})\n"
        SCRIPTS[f"variant-{name}-{variant}"] = script + ESTIMATES + QUANTITIES + FORECASTS

COVARIANCES = {
    "scaled": "scale='X2'",
    "robust": "cov_type='HC0'",
    "cluster": "cov_type='cluster', cov_kwds={'groups': 'year'}, use_t=True",
}
for name in ("glm", "lee_carter", "glm_smooth", "law"):
    for kind, options in COVARIANCES.items():
        script = f"_data = data_of({name!r}, 'plain')\nfit = estimate({name!r}, {options})\n"
        SCRIPTS[f"covariance-{name}-{kind}"] = script + ESTIMATES + QUANTITIES + FORECASTS

PENALISED = {
    "smooth-curve": "'deaths ~ sex + z + year + smooth(age)', _data",
    "smooth-order": "'deaths ~ sex + smooth(age, df=6, order=1) + C(year)', _data",
    "smooth-coefficient": "'deaths ~ sex + smooth(age) + smooth(age):z', _data",
    "smooth-surface": "'deaths ~ sex + smooth(age, year, df=(5, 4))', _data",
    "smooth-loading": "'deaths ~ sex + C(age) + bilinear(smooth(age), year)', _data",
    "random-levels": "'deaths ~ sex + age + z + random(region)', _data",
    "random-slope": "'deaths ~ sex + age + random(region) + random(region):z', _data",
    "random-ar": "'deaths ~ sex + age + year + random(cohort(age, year), ar=1)', _data",
    "random-cloglog": "'deaths ~ sex + age + random(region)', _data, family='cloglog'",
    "random-frequencies": "'deaths ~ sex + age + random(region)', _data, freq_weights='w'",
}
for name, arguments in PENALISED.items():
    script = "_data = regions(5, range(60, 70), range(2000, 2007))\n"
    script += f"fit = gm.glm({arguments}).fit()\n"
    SCRIPTS[name] = script + ESTIMATES + QUANTITIES + DIAGNOSTICS + FORECASTS + DRAWS

# With over 400 levels, the covariance is computed in factors.
MANY_LEVELS = {
    "plain": "gm.glm('deaths ~ sex + z + age + year + random(region)', _data).fit()",
    "smooth": "gm.glm('deaths ~ sex + smooth(z) + random(region)', _data).fit(scale='X2')",
    "negative_binomial": (
        "gm.glm('deaths ~ sex + age + random(region)', _data, family='negative_binomial').fit()"
    ),
    "robust": "gm.glm('deaths ~ sex + age + random(region)', _data).fit(cov_type='HC0')",
}
MORE = """
fit.standardize(by="region")
fit.simulate(2, n=4, seed=1, uncertainty="full").path_rates(2004)
"""
for name, call in MANY_LEVELS.items():
    script = (
        f"_data = regions(450, (60, 61), (2000, 2001, 2002))\nfit = {call}\n"
        + ESTIMATES
        + QUANTITIES
    )
    script += """
fit.get_prediction(_data.head(3).assign(region="new"), which="rate").summary_frame()
"""
    SCRIPTS[f"random-large-{name}"] = script + (MORE + DIAGNOSTICS + FORECASTS) * (name == "plain")

REFERENCES = {
    "counts": "_nation",
    "rates": "_nation.eval('rate = deaths / exposure')[['sex', 'age', 'year', 'rate']]",
    "one_year": "_nation.query('year == 2010').drop(columns='year')",
    "series": "makeham()",
    "by_sex": "pd.concat({'female': makeham(), 'male': 2 * makeham()}, names=['sex', 'age'])",
    "life_table": "gm.LifeTable.from_rates(makeham())",
    "fit": "gm.LeeCarter.from_formula('deaths ~ sex', _nation).fit()",
    "smooth_fit": "gm.glm('deaths ~ sex + smooth(age) + year', _nation).fit()",
    "law_fit": "gm.MortalityLaw.from_formula('deaths ~ sex', _nation, law='gompertz').fit()",
    "too_short": "_nation.query('age < 75')",
    "aggregate": "'aggregate'",
}
for name, reference in REFERENCES.items():
    script = f"""
_data = town()
_nation = danes("55 <= age < 85 and year >= 2000")
_reference = {reference}
gm.smr(_data, _reference)
gm.smr(_data, _reference, by="sex", alpha=0.1)
gm.smr(gm.aggregate(_data, age=5), _reference, by="sex")
gm.graduate(_data, "partial_smr", _reference, by="sex")
gm.graduate(_data.query("year == 2010"), "whittaker_ratio", _reference, by="sex")
gm.graduation_tests(_data, _reference, by="sex")
gm.glm("deaths ~ sex", gm.aggregate(_data, year=4), reference=_reference).fit().fittedvalues
gm.smr(gm.aggregate(_data, year=4), _reference)
fit = gm.glm("deaths ~ sex + smooth(age)", _data, reference=_reference).fit()
gm.graduation_tests(fit)
"""
    SCRIPTS[f"reference-{name}"] = script + ESTIMATES + QUANTITIES + FORECASTS + DRAWS

SCRIPTS["reference-select_table"] = f"""
_data = insured()
gm.smr(_data, standard())
gm.smr(_data, standard(), by="duration")
gm.smr(_data, standard().ultimate)
gm.smr(insured(weights="amount"), standard(), by="year")
gm.smr(insured(weights="amount"), standard(), amounts=False)
gm.smr(_data, standard().improve(0.01, base_year=2010, issue_year=2015))
gm.graduation_tests(_data, standard(), across="duration")
gm.glm("deaths ~ age", insured(weights="amount"), reference=standard()).fit().summary()
fit = gm.glm("deaths ~ smooth(age) + smooth(duration)", _data, reference=standard()).fit()
{ESTIMATES}
gm.graduation_tests(fit)
fit.select_factors(2015, alpha=0.05)
fit.select_table(2015).to_frame()
fit.select_table(2015).conf_int()
fit.select_table(2015).improve(0.015, base_year=2015, issue_year=2021).premium(65, 0.03, term=20)
"""

SCRIPTS["quantities-predictions"] = """
_data = regions(6, range(60, 70), range(2000, 2005))
_fit = gm.glm("deaths ~ sex * age + z + I(z ** 2) + C(year) + region", _data).fit(scale="X2")
_rows = _data.iloc[::40]
_fit.predict(_rows)
_fit.predict(_rows, "linear")
_fit.predict(_rows, "nothing")
_fit.predict(_rows, exposure=1000, offset=0.1)
_fit.predict(_rows.assign(year=2020))
_fit.predict(_rows.drop(columns="z"))
_fit.get_prediction(_rows)
_fit.get_prediction(_rows, "linear").summary_frame()
_fit.get_prediction(_rows, exposure=1000, offset=0.1).conf_int(0.2)
_fit.fitted_frame()
_fit.rate_ratios("region")
_fit.rate_ratios("region", base="r003", alpha=0.1)
_fit.rate_ratios("C(year)", base=2002)
_fit.rate_ratios("nothing")
_fit.standardize()
_fit.standardize(by=["sex", "year"])
_fit.standardize(by="region", base="r002", alpha=0.1)
_fit.standardize(by="sex", standard=pd.Series(np.arange(10.0, 0, -1), range(60, 70)))
_fit.standardize(by="sex", standard=pd.Series([1.0, 2.0], [60, 61]))
_fit.standardize(by="nothing")
_fit.get_margeff()
_fit.get_margeff().summary()
[_fit.get_margeff(at).summary_frame() for at in ("mean", "median", "zero")]
[_fit.get_margeff(method=x).summary_frame() for x in ("eyex", "dyex", "eydx")]
_fit.get_margeff(dummy=True, count=True).summary_frame()
_fit.get_margeff("all").margeff
_fit.get_margeff("mean", atexog={1: 1.0}).conf_int(0.1)
_fit.summary2()
_fit.summary(alpha=0.1, title="Regions").as_latex()
_fit.get_influence()
"""
SCRIPTS["tests-nested"] = """
_data = regions(6, range(60, 70), range(2000, 2005))
_formulas = ["deaths ~ age", "deaths ~ sex + age + z", "deaths ~ sex + age + z + region"]
_fits = {x: gm.glm(x, _data).fit() for x in _formulas}
_scaled = {x: gm.glm(x, _data).fit(scale="X2") for x in _formulas}
_fit = _fits[_formulas[2]]
gm.anova(_fits)
gm.anova(_scaled)
gm.compare(_fits)
gm.compare(_fits, criterion="bic", mape="log")
gm.compare(_scaled, criterion="qaic")
_fit.compare_lr_test(_fits[_formulas[1]])
_fits[_formulas[0]].compare_lr_test(_fit)
gm.glm(_formulas[2], _data, family="negative_binomial").fit().compare_lr_test(_fit)
_random = gm.glm("deaths ~ sex + smooth(age) + z + random(region)", _data).fit()
gm.anova(_fits[_formulas[1]], _random)
gm.compare({"fixed": _fit, "random": _random})
_fit.t_test("age = 0.09, z = 0")
_fit.f_test("age = 0.09, z = 0")
_fit.wald_test("age = 0.09, z = 0")
_fit.t_test_pairwise("region").result_frame
_fit.wald_test_terms(skip_single=True, combine_terms=["age", "z"])
_fit.cov_params(column=[1, 2])
_fit.cov_params(r_matrix=np.eye(len(_fit.params))[:2], scale=2.0)
_fit.drop1(["z"])
_fit.model.score(_fit.params * 1.01)
_fit.model.hessian(_fit.params)
_fit.model.score_obs(_fit.params)
_fit.model.loglike(_fit.params * 1.01)
fit = _fit.model.fit_constrained("age = 0.09")
fit.summary()
fit.get_prediction().summary_frame()
gm.anova(fit, _fit)
_fit.model.fit(cov_type="cluster", cov_kwds={"groups": ["region", "year"]}).cov_params()
[_fit.model.fit(cov_type=x).bse for x in ("HC1", "HC2", "HC3")]
_fit.model.fit(scale="dev").bse
gm.glm("deaths ~ sex + age + I(2 * age)", _data).fit()
gm.glm("deaths ~ region + age", _data.eval("deaths = deaths * (region != 'r001')")).fit()
gm.fit_by(gm.MortalityGLM, "deaths ~ age", _data, "sex", n_jobs=1, progress=False)["male"].params
"""

for law in ("gompertz", "makeham", "kannisto", "weibull", "siler", "carriere", "heligman_pollard"):
    youngest = 50 if law in ("gompertz", "makeham", "kannisto", "weibull") else 0
    SCRIPTS[f"law-{law}"] = f"""
_data = danes("sex == 'male' and year == 1980 and {youngest} <= age < 95")
fit = gm.MortalityLaw.from_formula("deaths ~ 1", _data, law={law!r}).fit()
{ESTIMATES}
law = fit.law()
[law.hazard([55, 80]), law.survival([55, 80]), law.density([55, 80]), law.q([55, 80], 5)]
law.partial_expectation([0, 65])
fit.life_table().to_frame()
fit.ks_test(n=90)
fit.get_hat_matrix_diag()
"""
SCRIPTS["law-others"] = """
_old = danes("70 <= age < 99 and year >= 2010")
_own = gm.CustomLaw(beard, start={"a": 2e-5, "b": 0.1, "k": 1})
fit = gm.MortalityLaw.from_formula("deaths ~ sex", _old, law=_own).fit()
fit.conf_int()
fit.rate_ratios()
fit.bootstrap(3, seed=1, n_jobs=1, progress=False).params
_q = 1 - np.exp(-makeham()[40:90] * (1 + 0.05 * np.cos(np.arange(50))))
gm.MortalityLaw.from_probabilities(_q, "makeham").fit()
gm.MortalityLaw.from_formula("deaths ~ 1", _old, law="gompertz").fit(loss="relative")
_rows = danes("sex == 'male' and 50 <= age < 90 and year % 8 == 2")
series = gm.LawSeries.from_formula("deaths ~ 1", _rows, law="gompertz")
trend = series.fit_trend()
trend.predict([2015, 2020])
trend.life_table(2020, 50).life_expectancy(65)
gm.Law("gompertz", [5e-5, 0.1]).close(gm.LifeTable.from_rates(makeham()[:80])).to_frame()
"""

SCRIPTS["graduation"] = """
_town = town("sex == 'female' and year == 2012 and age >= 40")
_years = town("sex == 'male' and year >= 2006 and 60 <= age < 80")
_nation = danes("sex == 'female' and year == 2012 and age >= 40")
gm.graduate(_town, "whittaker_poisson")
gm.graduate(_town, "whittaker_poisson", _nation, order=1, alpha=0.1)
gm.graduate(_town, "whittaker_poisson", order=3, smoothing=1000)
gm.graduate(_town, "whittaker")
gm.graduate(_town, "whittaker_poisson", smoothing="aic")
gm.graduate(_nation, "whittaker", smoothing=50)
gm.graduate(_town, "whittaker_ratio", _nation)
gm.graduate(_town, "partial_smr", _nation)
gm.graduate(_town, "partial_smr")
gm.graduate(_years, "whittaker_poisson", surface=True)
gm.graduate(_years, "whittaker_poisson", "aggregate", surface=True)
gm.graduate(insured(weights="amount").query("duration == 2"), "whittaker_poisson")
gm.graduation_tests(gm.graduate(_nation, "whittaker_poisson"))
_grouped = gm.aggregate(danes("year >= 2010 and age >= 15"), age=5)
_tables = gm.graduated_life_table(_grouped, by="sex")
{sex: table.to_frame() for sex, table in _tables.items()}
gm.premium_table(_tables, [30, 60], 0.02, pay_years=20, amount=1000)
"""

# This reads `table`.
VALUES = """
table.life_expectancy([62, 65])
table.life_expectancy(62, term=5, curtate=True)
table.survival(62, 4)
table.annuity([62, 65], 0.03)
table.annuity(62, [0.02, 0.03], term=5, deferral=2, due=False, frequency=12)
table.insurance(62, 0.03, term=6, endowment=True)
table.premium([62, 65], 0.03, pay_years=3, term=5)
table.reserve(62, 0.03, [1, 3], term=5)
table.scaled(1.5).premium(62, 0.03, term=5)
table.annuity(5000, 0.03)
"""
INTERVALS = """
table.conf_int("life_expectancy", [62, 65])
table.conf_int("annuity", 62, 0.03, alpha=0.2, term=5, frequency=12)
table.conf_int("premium", [62, 65], 0.03, term=5)
table.conf_int("insurance", 62, 0.03, term=5, endowment=True)
table.conf_int("reserve", 62, 0.03, duration=2, term=5)
table.conf_int("survival", 62, term=4)
table.conf_int("q")
table.conf_int("nothing", 62)
table.conf_int()
len(table)
table[1].to_frame()
table.median().to_frame()
"""
TABLES = {
    "rates": "gm.LifeTable.from_rates(makeham(), sex='male')",
    "short": "gm.LifeTable.from_rates(makeham()[55:80])",
    "gompertz": "gm.LifeTable.from_probabilities(makeham()[55:85], closure='gompertz')",
    "abridged": "gm.LifeTable.from_rates(makeham()[[0, 1, *range(5, 100, 5)]], sex='female')",
    "survivors": "gm.LifeTable.from_survivors(1e5 * np.exp(-makeham().cumsum()))",
    "select": "standard()",
    "select_life": "standard().life_table(60)",
    "generational": "standard().improve(0.015, base_year=2012, issue_year=2021)",
    "improved": "gm.LifeTable.from_rates(makeham()).improve(0.01, base_year=2012, year=2030)",
    "forecast_cohort": "_fit.forecast(35).life_table(cohort=1951, closure='gompertz')",
    "forecast_generational": "_fit.forecast(35).select_table(issue_year=2014, closure='constant')",
}
LEE_CARTER = """
_data = danes("sex == 'male' and 60 <= age < 90 and year >= 1995")
_fit = gm.LeeCarter.from_formula("deaths ~ 1", _data).fit()
"""
SELECT = """
_data = data_of("select", "plain").query("sex == 'male'").eval("duration = duration - 5")
_fit = gm.SelectLeeCarter.from_formula("deaths ~ 1", _data).fit()
"""
for name, table in TABLES.items():
    script = LEE_CARTER * ("_fit" in table) + f"table = {table}\ntable.to_frame()\n"
    SCRIPTS[f"table-{name}"] = script + VALUES
SCRIPTS["table-fitted_select"] = f"""{SELECT}
table = _fit.select_table(2010)
table.to_frame(long=True)
table.conf_int(0.2)
table.scaled(1.2).conf_int()
{VALUES}
_fit.forecast(3, uncertainty="full").select_table(2015).conf_int()
_fit.simulate(3, 10, seed=1, uncertainty="full").select_factors(2015, alpha=0.2)
_fit.bootstrap(4, seed=1, n_jobs=1).simulate(2, seed=1).select_factors(alpha=0.2)
"""

SAMPLES = {
    "rates": "gm.LifeTableSample.from_rates(np.outer([0.8, 1, 1.1, 1.3], makeham()), range(111))",
    "period": "_fit.simulate(5, 20, seed=1).life_table(2016, closure='gompertz')",
    "cohort": "_fit.simulate(35, 20, seed=1).life_table(cohort=1951)",
    "generational": "_fit.simulate(35, 20, seed=1).select_table(issue_year=2014)",
    "bootstrap": "_fit.bootstrap(6, seed=1, n_jobs=1).simulate(3, seed=1).life_table(2015)",
    "select": "_fit.bootstrap(6, seed=1, n_jobs=1).simulate(1, seed=1).select_table(2015)",
    "select_generational": "_fit.simulate(40, 10, seed=1).select_table(issue_year=2016)",
}
for name, table in SAMPLES.items():
    script = (SELECT if "select" in name else LEE_CARTER) + f"table = {table}\n"
    SCRIPTS[f"table-sample-{name}"] = script + VALUES + INTERVALS

SCRIPTS["forecast-options"] = f"""{LEE_CARTER}
_fit.forecast(5, drift_uncertainty=True).conf_int()
_fit.forecast(5, lookback=10).conf_int(which="indices")
_fit.forecast(5, order=(1, 1, 0)).conf_int()
_fit.forecast(5, uncertainty="full").conf_int(which="indices")
_fit.forecast(5, uncertainty="calibrated").conf_int()
_fit.forecast(5, "observed", uncertainty="calibrated", shocks=[2003]).conf_int()
_fit.forecast(0)
_fit.forecast(5).life_table(2050)
_fit.simulate(5, 10, seed=1)
_fit.simulate(5, 10, seed=1, drift_uncertainty=True).conf_int()
_fit.simulate(5, 10, seed=1, jump_off="observed", order=(1, 1, 0)).quantile(0.9)
_fit.simulate(5, 10, seed=1, uncertainty="calibrated").conf_int()
_apc = gm.APC.from_formula("deaths ~ 1", _data).fit()
_apc.forecast(5, cohort_order=(0, 1, 0), uncertainty="calibrated").conf_int()
_apc.simulate(5, 10, seed=1, uncertainty="full").conf_int()
_heat = gm.glm("deaths ~ C(age) + C(year) + heat:age", _data.eval("heat = cos(year)")).fit()
_heat.forecast(2, data={{"year": [2013, 2014], "heat": [1, 0]}}, uncertainty="full").conf_int()
_heat.forecast(2)
"""
SCRIPTS["forecast-combine"] = f"""{LEE_CARTER}
_fits = {{"lc": _fit, "apc": gm.APC.from_formula("deaths ~ 1", _data).fit()}}
both = gm.combine(_fits)
both.predict(which="rate")
both.forecast(4)
both.forecast(4).conf_int()
both.forecast(4, uncertainty="full").conf_int()
both.forecast(4).life_table(2015, closure="constant").life_expectancy(65)
both.simulate(4, 10, seed=1).conf_int()
both.simulate(4, 10, seed=1).life_table(2015, closure="constant").conf_int(age=65)
gm.combine(_fits, "stacking").weights
gm.combine(_fits, [0.3, 0.7]).forecast(2, uncertainty="index").conf_int()
"""
SCRIPTS["forecast-backtest"] = f"""{LEE_CARTER}
test = gm.backtest(_fit, 3, 2, n_jobs=1, progress=False)
test.summary()
test.summary(by=None)
_options = {{"uncertainty": "calibrated"}}
gm.backtest(_fit, 2, 2, alpha=0.1, forecast_options=_options, progress=False).summary("age")
"""
SCRIPTS["bootstrap-kinds"] = f"""{LEE_CARTER}
boot = _fit.bootstrap(5, seed=1, n_jobs=1, progress=False)
boot.conf_int(0.2)
boot.cov_params()
boot.simulate(3, 10, seed=1, drift_uncertainty=True, jump_off="observed").conf_int()
_fit.bootstrap(5, seed=1, kind="parametric", n_jobs=1, progress=False).params
_fit.bootstrap(5, seed=1, kind="residual", n_jobs=1, progress=False).params
_fit.model.fit(scale="X2").bootstrap(5, seed=1, n_jobs=1, progress=False).params
"""

SCRIPTS["plots-fit"] = f"""{LEE_CARTER}
_fit.plot_effects()
_fit.plot_fit("year", group="age", ages=[65, 75])
_fit.plot_fit("age")
_fit.plot_residuals()
_fit.plot_residuals("scatter")
_fit.get_influence().plot_influence()
_fit.forecast(5, uncertainty="full").plot(ages=[65, 75])
_fit.simulate(5, 10, seed=1).plot(ages=[65])
gm.plot_mortality_ratio(town("sex == 'male' and 60 <= age < 90 and year == 2012"), _fit)
"""
SCRIPTS["plots-curves"] = """
_data = regions(5, range(60, 70), range(2000, 2007))
_splines = "deaths ~ bs(age, df=4) * sex + cr(year, df=3, constraints='center')"
gm.glm(_splines, _data).fit().plot_effects()
_smooths = "deaths ~ sex + smooth(age):sex + smooth(age):z + random(region)"
gm.glm(_smooths, _data).fit().plot_effects()
gm.glm("deaths ~ smooth(age, year, df=(5, 4))", _data).fit().plot_effects()
gm.glm("deaths ~ sex + z + I(z ** 2) + C(age)", _data).fit().plot_effects(alpha=0.1)
gm.glm("deaths ~ smooth(age)", town(), reference=makeham()).fit().plot_fit("age")
gm.plot_effects({name: estimate(name) for name in ("lee_carter", "lee_carter_smooth")})
estimate("apc").plot_effects()
estimate("law").plot_components({"sex": "male"})
"""
SCRIPTS["plots-select"] = f"""{SELECT}
_reduced = gm.ReducedSelect.from_formula("deaths ~ 1", _data).fit()
_fit.plot_select_factors(ages=[50, 60])
_fit.plot_effects("select")
gm.plot_select_factors({{"reduced": _reduced, "full": _fit}}, ages=[50, 60])
gm.plot_fits({{"reduced": _reduced, "full": _fit}}, by="duration", ratio=True)
gm.plot_mortality_ratio(insured(), standard(), across="duration")
"""
SCRIPTS["plots-tables"] = """
_tables = {2000 + t: gm.LifeTable.from_rates(makeham() * 0.99**t) for t in (0, 10)}
_sample = gm.LifeTableSample.from_rates(np.outer([0.8, 1, 1.1, 1.3], makeham()), range(111))
gm.plot_life_expectancy(_tables, age=65)
gm.plot_life_expectancy(_tables, reference=2000)
gm.plot_rates(_tables)
gm.plot_rate_ratios(_tables, 2000)
gm.plot_survival({"sample": _sample, "table": _tables[2000]}, age=40)
_sample.plot()
gm.plot_graduation(gm.graduate(town("year == 2012 and age >= 50"), "whittaker_poisson", by="sex"))
"""

SCRIPTS["data"] = """
gm.datasets.load_denmark()
gm.datasets.load_lung_cancer()
gm.datasets.simulate_portfolio(1e6, seed=1)
gm.datasets.portfolio_parameters()
gm.aggregate(danes("age >= 50"), age=10, year=5)
gm.convert_exposure(danes("year == 2000"), "initial")
insured()
insured(weights="amount", max_duration=3)
gm.glm("deaths ~ agee", town())
gm.glm("deaths ~ age", town().eval("deaths = -deaths"))
gm.glm("deaths ~ age", town().eval("exposure = exposure * (age != 61)")).fit().nobs
"""

# With over 1,000 parameters, a fit also keeps its covariance in factors.
KEPT_IN_FACTORS = {
    "plain": "",
    "scaled": "scale='X2'",
    "robust": "cov_type='HC0'",
    "cluster": "cov_type='cluster', cov_kwds={'groups': 'age'}",
}
for name, options in KEPT_IN_FACTORS.items():
    SCRIPTS[f"random-factored-{name}"] = f"""
_data = regions(1050, (60, 61, 62), (2000,)).iloc[::2]
_fit = gm.glm("deaths ~ age + random(region)", _data).fit({options})
[_fit.params, _fit.bse, _fit.edf, _fit.smoothing]
_fit.effects("random(region)")
_fit.cov_params(column=[0, 1, 5, 900])
_fit.t_test(np.eye(3, len(_fit.params), 1) - np.eye(3, len(_fit.params), 700))
_fit.get_prediction(_data.iloc[::7], which="rate").summary_frame()
_fit.get_hat_matrix_diag()
_fit.rate_ratios("age")
_fit.standardize()
_fit.get_margeff().summary_frame()
"""

SCRIPTS["reference-open_group"] = """
_nation = danes("sex == 'male' and age >= 60 and year >= 2008")
_town = town("sex == 'male' and age >= 60 and year >= 2008")
_open = gm.aggregate(_town, age=[*range(60, 86)])
_fit = gm.LeeCarter.from_formula("deaths ~ 1", _nation).fit()
_table = gm.LifeTable.from_rates(makeham())
[gm.smr(_open, x) for x in (_nation, _fit, _table)]
[gm.graduate(_open.query("year == 2010"), "partial_smr", x) for x in (_nation, _fit, _table)]
[gm.glm("deaths ~ age", _open, reference=x).fit().params for x in (_nation, _fit, _table)]
gm.smr(_town, gm.aggregate(_nation, age=[*range(60, 86)]))
gm.smr(gm.aggregate(_town, age=5), gm.aggregate(_nation, age=5), by="year")
gm.smr(_town.query("age < 80"), _fit.model.fit(scale="X2"), by="year")
_lives = gm.convert_exposure(_town.query("age < 90"), "initial")
gm.glm("deaths ~ age", _lives, family="binomial", reference=_table).fit().summary()
gm.glm("deaths ~ age", _lives, family="cloglog", reference=_fit).fit().get_prediction().conf_int()
"""
SCRIPTS["reference-forecast"] = """
_nation = danes("sex == 'male' and 60 <= age < 80 and year >= 1995")
_town = town("sex == 'male' and 60 <= age < 80 and year >= 2000")
_reference = gm.LeeCarter.from_formula("deaths ~ 1", _nation).fit()
_fit = gm.glm("deaths ~ age + C(year)", _town, reference=_reference).fit()
_fit.forecast(4, "observed", drift_uncertainty=True).conf_int()
_fit.forecast(4, uncertainty="calibrated").conf_int()
_fit.forecast(25).life_table(cohort=1951, closure="gompertz").to_frame()
_fit.simulate(4, 10, seed=1).life_table(2015, closure="constant").conf_int(age=65)
_fit.bootstrap(4, seed=1, n_jobs=1).simulate(2, seed=1).conf_int()
gm.backtest(_fit, 2, 2, progress=False).summary()
"""
SCRIPTS["quantities-after-removal"] = f"""
_data = data_of("lee_carter_smooth", "plain")
fit = estimate("lee_carter_smooth")
fit.remove_data()
fit
{ESTIMATES}{QUANTITIES}{FORECASTS}
"""
SCRIPTS["quantities-arrays"] = """
_data = data_of("glm", "plain")
_exog = pd.DataFrame({"const": 1.0, "male": 1.0 * (_data.sex == "male"), "age": _data.age})
fit = gm.MortalityGLM(_data.deaths, _exog, exposure=_data.exposure).fit()
fit.summary()
fit.get_prediction(exog=_exog.head(), exposure=1000).summary_frame()
fit.rate_ratios()
fit.get_margeff().summary_frame()
_where = {"exposure": _data.exposure, "age": _data.age, "period": _data.year}
fit = gm.LeeCarter(_data.deaths, _exog[["male"]], **_where).fit(tol=1e-17)
fit.forecast(2).conf_int()
"""
SCRIPTS["quantities-products"] = """
_data = data_of("glm", "plain")
_fit = gm.glm("deaths ~ C(age):sex + bilinear(age, year):sex", _data).fit()
{name: _fit.effects(name) for name in _fit.effect_names}
_fit.standardize(by=["sex", "year"])
_fit.forecast(3, uncertainty="full").conf_int()
_fit.forecast(12).life_table(cohort=1945, sex="female", closure="constant").to_frame()
settled("lee_carter").rate_ratios("alpha", base=65)
settled("lee_carter").rate_ratios("kappa")
estimate("apc").rate_ratios("cohort", base=1940)
estimate("apc").life_table(cohort=1938, sex="male", closure="constant").to_frame()
settled("li_lee").standardize(by="year")
settled("lee_carter_binomial").standardize(by="sex")
settled("lee_carter").compare_lr_test(gm.glm("deaths ~ sex + C(age)", _data).fit())
settled("lee_carter_two").compare_lr_test(settled("lee_carter"))
gm.compare({name: estimate(name) for name in ("lee_carter", "apc", "plat", "apc_smooth")})
"""

# In these cases several starts reach one maximum, and rounding error picks the winner. Its last
# digits then depend on the processor, so they are only recorded. Their settled twins are frozen.
UNSETTLED = """
estimator-lee_carter estimator-lee_carter_two estimator-lee_carter_binomial
estimator-lee_carter_negative_binomial estimator-reduced estimator-m2_sequential estimator-li_lee
estimator-law variant-lee_carter-weighted variant-lee_carter-offset variant-lee_carter-covariate
variant-lee_carter-grouped variant-lee_carter-ragged variant-lee_carter-sparse
variant-law-negative_binomial covariance-lee_carter-scaled covariance-lee_carter-robust
covariance-lee_carter-cluster covariance-law-scaled covariance-law-robust covariance-law-cluster
"""
for name in UNSETTLED.split():
    SCRIPTS[f"{name}-settled"] = SCRIPTS[name].replace("fit = estimate(", "fit = settled(")
FROZEN_CASES = [name for name in SCRIPTS if name not in UNSETTLED.split()]
