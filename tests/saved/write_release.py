"""Save and pickle objects of every kind with the installed release, and record what they give.

python tests/saved/write_release.py COMMIT RECORD

The files are written only if their folder does not exist. Make a record for each of several kinds
of processor, and freeze them as COMMIT/outputs.xz, as tests/released/snapshot.py describes.
"""

import pickle
import sys
import warnings
from pathlib import Path

import glmmort as gm

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))

from released import outputs, scripts, snapshot  # noqa: E402

NAMES = scripts.NAMES

# Each script reads the loaded object, `x`.
FIT = """
x
x.summary()
x.cov_params()
{name: x.effects(name) for name in x.effect_names}
x.wald_test_terms()
x.get_prediction(_rows, which="rate").summary_frame()
x.get_hat_matrix_diag()
x.rate_ratios()
x.standardize(by="sex")
x.life_table(_rows.year.max(), where=group_of(x), closure="constant").to_frame()
x.forecast(2, uncertainty="full").conf_int()
x.simulate(2, 3, seed=1).path_rates(_rows.year.max() + 2)
x.bootstrap(2, seed=1, n_jobs=1).params
x.model.fit().params
"""
SELECT_FIT = (
    FIT
    + """
x.select_table(2010, where=group_of(x)).conf_int()
x.select_table(2010).conf_int()
"""
)
LAW = """
x
[x.hazard([55, 80]), x.survival([55, 80]), x.q([55, 80], 5)]
x.life_table(60).to_frame()
"""
FORECAST = """
x
x.conf_int()
x.conf_int(0.2, "indices")
x.life_table(x.years[-1], sex="male", closure="constant").life_expectancy(62)
"""
BOOTSTRAP = """
x
x.conf_int(0.4)
x.simulate(2, seed=1, n_jobs=1).conf_int()
"""
TABLE = "x\nx.to_frame()\nx.conf_int()" + scripts.VALUES.replace("table", "x")
SAMPLE = "x" + (scripts.VALUES + scripts.INTERVALS).replace("table", "x")
FRAME = "x\nx.attrs\nstr(type(x).__name__)\nrepr(x)"
SUMMARY = "x\nx.summary_frame()"


def small(name):
    data = scripts.estimators.crossed_data(name, "plain")
    return data[(data.age < 66) & (data.year < data.year.min() + 6)]


def estimate(name, data=None, **extra):
    return scripts.estimators.refit(name, small(name) if data is None else data, **extra)


def no_deaths_in_a_cell(name):
    data = small(name)
    return data.assign(deaths=data.deaths.mask((data.age == 61) & (data.year == 2001), 0))


def small_town():
    return scripts.town("60 <= age < 70 and year >= 2008")


def nation():
    return scripts.danes("60 <= age < 70 and year >= 2005")


def with_reference(reference):
    return gm.glm("deaths ~ sex + smooth(age, df=5)", small_town(), reference=reference).fit()


def few_regions():
    return scripts.regions(5, range(60, 66), range(2000, 2005))


def many_regions():
    """Regions of one size and few deaths, so that their covariances repeat and compress well."""
    return scripts.regions(450, [60], [2000]).assign(
        exposure=1000.0, deaths=lambda x: 5 + 6 * (x.index // 2 % 3) + 3 * (x.sex == "male")
    )


def men():
    return scripts.danes("sex == 'male' and 60 <= age < 68 and year >= 1999")


def lee_carter():
    return gm.LeeCarter.from_formula("deaths ~ 1", men()).fit()


def apc():
    return gm.APC.from_formula("deaths ~ 1", men()).fit()


def select():
    data = scripts.estimators.crossed_data("select", "plain").query("sex == 'male'")
    return gm.SelectLeeCarter.from_formula("deaths ~ 1", data.eval("duration = duration - 5")).fit()


def law_fit(law, query="60 <= age < 70 and year >= 2011", **options):
    return gm.MortalityLaw.from_formula("deaths ~ sex", scripts.danes(query), law=law).fit(
        **options
    )


def law_series():
    rows = scripts.danes("sex == 'male' and 60 <= age < 80 and year % 8 == 2")
    return gm.LawSeries.from_formula("deaths ~ 1", rows, law="gompertz")


def life_table():
    return gm.LifeTable.from_rates(scripts.makeham()[55:90], sex="male", closure="gompertz")


def without_data(results):
    results.remove_data()
    return results


def penalised(formula, family=None, **options):
    return gm.glm(formula, few_regions(), family=family).fit(**options)


# For each fit: how it is made, and rows that it can predict.
FITS = {
    name: (lambda name=name: estimate(name), lambda name=name: small(name))
    for name in (
        "lee_carter_smooth",
        "apc_smooth",
        "apc_lognormal",
        "apc_autoregressive",
        "renshaw_haberman_autoregressive",
        "li_lee_svd",
        "select_monotone",
        "select_two_stage_printed",
    )
}
FITS |= {
    "li_lee_replaced_zeros": (
        lambda: estimate("li_lee_svd", no_deaths_in_a_cell("li_lee"), zero_deaths=0.5),
        lambda: small("li_lee"),
    ),
    "random_450_levels": (
        lambda: gm.glm("deaths ~ sex + random(region)", many_regions()).fit(),
        many_regions,
    ),
    "random_negative_binomial": (
        lambda: penalised("deaths ~ sex + smooth(age) + random(region)", "negative_binomial"),
        few_regions,
    ),
    "random_slope_and_ar": (
        lambda: penalised("deaths ~ sex + age + random(region):z + random(year, ar=1)"),
        few_regions,
    ),
    "smooth_clustered": (
        lambda: penalised(
            "deaths ~ sex + smooth(age):sex", cov_type="cluster", cov_kwds={"groups": "year"}
        ),
        few_regions,
    ),
    "smooth_surface_scaled": (
        lambda: penalised("deaths ~ sex + smooth(age, year, df=(4, 4))", scale="X2"),
        few_regions,
    ),
    "smooth_without_data": (
        lambda: without_data(penalised("deaths ~ sex + smooth(age) + random(region)")),
        few_regions,
    ),
    "robust_without_data": (
        lambda: without_data(estimate("lee_carter", cov_type="HC0")),
        lambda: small("lee_carter"),
    ),
    "reference_frame": (lambda: with_reference(nation()), small_town),
    "reference_series": (lambda: with_reference(scripts.makeham()), small_town),
    "reference_life_table": (lambda: with_reference(life_table()), small_town),
    "reference_fit": (
        lambda: with_reference(gm.LeeCarter.from_formula("deaths ~ sex", nation()).fit()),
        small_town,
    ),
    "reference_law_fit": (lambda: with_reference(law_fit("gompertz")), small_town),
    "reference_select_table": (
        lambda: gm.glm("deaths ~ age", scripts.insured(), reference=scripts.standard()).fit(),
        scripts.insured,
    ),
    "law_relative_loss": (lambda: law_fit("makeham", loss="relative"), small_town),
    "law_idle_component": (lambda: law_fit("siler", "30 <= age < 90 and year == 2012"), small_town),
    "law_custom": (
        lambda: law_fit(
            gm.CustomLaw(scripts.beard, start={"a": 2e-5, "b": 0.1, "k": 1}),
            "60 <= age < 99 and year == 2012",
        ),
        small_town,
    ),
}
OBJECTS = {
    name: (make, SELECT_FIT if "select" in name else FIT) for name, (make, _) in FITS.items()
}
OBJECTS |= {
    "model": (lambda: lee_carter().model, "x.fit()"),
    "smooth_model": (lambda: with_reference(life_table()).model, "x.fit()"),
    "law": (lambda: gm.Law("makeham", [5e-5, 0.1, 1e-3]), LAW),
    "law_mixture": (
        lambda: law_fit("carriere", "age < 90 and year == 1980").law({"sex": "male"}),
        LAW,
    ),
    "law_series": (law_series, "x\nx.fit_trend().predict([2020])"),
    "law_trend": (lambda: law_series().fit_trend(), "x\nx.predict([2020])\nx.law(2020).q(70)"),
    "forecast": (lambda: apc().forecast(3, uncertainty="full"), FORECAST),
    "forecast_smooth": (lambda: estimate("lee_carter_smooth").forecast(2, "observed"), FORECAST),
    "forecast_calibrated": (lambda: lee_carter().forecast(2, uncertainty="calibrated"), FORECAST),
    "forecast_combined": (lambda: gm.combine([lee_carter(), apc()]).forecast(2), FORECAST),
    "simulation": (lambda: apc().simulate(2, 4, seed=1), FORECAST),
    "simulation_full": (lambda: lee_carter().simulate(2, 4, 1, uncertainty="full"), FORECAST),
    "simulation_of_bootstrap": (lambda: apc().bootstrap(3, seed=1).simulate(2, seed=1), FORECAST),
    "combination": (
        lambda: gm.combine([lee_carter(), apc()]),
        "x\nx.predict()\nx.forecast(2).conf_int()",
    ),
    "backtest": (lambda: gm.backtest(lee_carter(), 2, 2), "x\nx.summary()"),
    "bootstrap": (lambda: lee_carter().bootstrap(3, seed=1), BOOTSTRAP),
    "bootstrap_replaced_zeros": (
        lambda: estimate(
            "lee_carter_svd", no_deaths_in_a_cell("lee_carter"), zero_deaths=0.5
        ).bootstrap(3, seed=1),
        BOOTSTRAP,
    ),
    "bootstrap_smooth": (lambda: estimate("apc_smooth").bootstrap(3, seed=1), BOOTSTRAP),
    "life_table": (life_table, TABLE),
    "life_table_of_law": (lambda: gm.Law("gompertz", [5e-5, 0.1]).life_table(60), TABLE),
    "life_table_of_cohort": (lambda: lee_carter().forecast(9).life_table(cohort=1951), TABLE),
    "select_table": (scripts.standard, TABLE),
    "select_table_of_fit": (lambda: select().select_table(2010), TABLE),
    "generational_table": (
        lambda: gm.LifeTable.from_rates(scripts.makeham()[60:75]).improve(
            0.01, base_year=2015, issue_year=2020
        ),
        TABLE,
    ),
    "life_table_sample": (lambda: lee_carter().simulate(2, 4, seed=1).life_table(2014), SAMPLE),
    "select_table_sample": (lambda: select().simulate(1, 3, seed=1).select_table(2015), SAMPLE),
    "generational_table_sample": (
        lambda: lee_carter().simulate(12, 3, seed=1).select_table(issue_year=2013),
        SAMPLE,
    ),
    "graduation": (
        lambda: gm.graduate(small_town().query("year == 2012"), "whittaker_poisson", by="sex"),
        FRAME + "\ngm.graduation_tests(x, by='sex')",
    ),
    "graduation_tests": (lambda: gm.graduation_tests(small_town(), nation()), FRAME),
    "smr": (lambda: gm.smr(small_town(), nation()), FRAME),
    "smr_by_sex": (lambda: gm.smr(small_town(), nation(), by="sex"), FRAME),
    "comparison": (lambda: gm.compare([lee_carter(), apc()]), FRAME),
    "deviance_analysis": (lambda: estimate("glm").drop1(), FRAME),
    "rate_ratios": (lambda: estimate("glm").rate_ratios(), FRAME),
    "prediction": (lambda: lee_carter().get_prediction(which="rate"), SUMMARY),
    "marginal_effects": (lambda: estimate("lee_carter").get_margeff(), SUMMARY),
    "influence": (lambda: lee_carter().get_influence(), SUMMARY),
}
# The pickle of a fit wraps its file, so a few of them stand for all.
PICKLED_FITS = ["lee_carter_smooth", "apc_autoregressive", "reference_fit", "law_custom"]


def read(name, loaded):
    """What the script of this name gives for a loaded object."""
    names = NAMES | {"x": loaded}
    if name in FITS:
        names["_rows"] = FITS[name][1]().iloc[[0, 7, -1]]
    return outputs.run(OBJECTS[name][1], names)


def load(path):
    """A file of ``save`` ends in .saved, and a plain pickle in .pickle."""
    if path.suffix == ".saved":
        return gm.load(path, namespace={"beard": scripts.beard})
    return pickle.loads(path.read_bytes())


def write_files(folder):
    folder.mkdir()
    for name, (make, _) in OBJECTS.items():
        made = make()
        read(name, made)  # A pickle also holds whatever its object has cached.
        if outputs.is_ours(made) and hasattr(made, "save"):
            made.save(folder / f"{name}.saved")
        if name not in FITS or name in PICKLED_FITS:
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(made))


def record(folder):
    content = {"cases": {}, "short": {}}
    for path in sorted([*folder.glob("*.saved"), *folder.glob("*.pickle")]):
        found = read(path.stem, load(path))
        snapshot.add_case(content, path.name, found)
    return content


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = HERE / sys.argv[1]
    if not folder.exists():
        write_files(folder)
    snapshot.write(sys.argv[2], record(folder), preset=0)
