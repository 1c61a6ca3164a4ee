"""Save one small result of each kind in the current format. Existing files are left alone."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import glmmort as gm
from glmmort._storage.format import VERSION

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from estimators import data_of, refit  # noqa: E402
from saved.objects import OBJECTS, QUADRATIC  # noqa: E402

NAMES = [
    "glm",
    "glm_product",
    "lee_carter_negative_binomial",
    "select_two_stage",
    "select_two_stage_printed",
    "reduced",
    "apc_autoregressive",
    "m2_sequential",
    "renshaw_haberman_zero",
    "m7",
    "plat",
    "li_lee",
    "law",
    "glm_smooth",
    "select_smooth",
    "renshaw_haberman_smooth",
]


def write(name, results, rows, folder="format"):
    path = HERE / f"{folder}{VERSION}" / f"{name}.pickle"
    if path.exists():
        return
    path.parent.mkdir(exist_ok=True)
    results.save(path, remove_data=name == "plat")
    found = results.get_prediction(rows, which="rate")
    expected = {
        "rows": rows.to_dict("list"),
        "rate": list(found.predicted),
        "se": list(found.se),
        "llf": results.llf,
    }
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    for name in NAMES:
        data = data_of(name)
        data = data[(data.age < 66) & (data.year < data.year.min() + 6)]
        write(name, refit(name, data), data.iloc[[0, 17, -1]])
    data = data_of("glm").query("age < 66 and year < 2006").eval("twin = sex == 'male'")
    data = data.assign(deaths=data.deaths * (data.age != 62), w=data.age % 3 + 1, o=data.age / 99)
    model = gm.LeeCarter.from_formula("deaths ~ sex + twin", data, weights="w", offset="o")
    write("zero_deaths_aliased_weighted", model.fit(), data.iloc[[0, 7, -1]])
    data = data_of("glm").query("age < 66").eval("w = age % 3 + 1\no = age / 99")
    trend, rows = "deaths ~ sex + age + year", data.iloc[[0, 7, -1]]
    model = gm.glm(f"{trend} + offset(o)", data, family="cloglog", freq_weights="w")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": ["age", "year"]}, "use_t": True}
    write("cloglog_frequencies_clusters", model.fit(**clusters), rows)
    write("constrained", gm.glm(trend, data).fit_constrained("age = 0.09"), rows)
    formula = "deaths ~ sex + age + C(year) + random(cohort(age, year), ar=1)"
    model = gm.glm(formula, data, family="negative_binomial")
    write("random_negative_binomial", model.fit(), rows)
    write("surface", gm.glm("deaths ~ sex + smooth(age, year, df=(4, 4))", data).fit(), rows)
    data = data_of("select").query("sex == 'male'").eval("duration = duration - 5")
    table = gm.SelectLeeCarter.from_formula("deaths ~ 1", data).fit().select_table(2010)
    data = data.assign(age=48 + (data.age - 45) // 5 + data.duration)
    model = gm.glm("deaths ~ year", data, reference=table)
    write("ratio_to_select_table", model.fit(), data.iloc[[0, 7, -1]])
    rng, towns = np.random.default_rng(0), np.repeat(np.arange(1000), 2)
    data = pd.DataFrame({"town": towns, "exposure": 5000.0})
    data = data.assign(age=rng.integers(60, 63, 2000), year=rng.integers(2000, 2003, 2000))
    data["deaths"] = rng.poisson(50 * np.exp(rng.normal(0, 0.2, 1000))[towns])
    model = gm.glm("deaths ~ age + year + random(town)", data)
    write("random_in_factors", model.fit(scale="X2"), data.iloc[[0, 7, -1]])
    q = pd.Series([0.0101, 0.0112, 0.0119, 0.0135, 0.0146], index=range(60, 65))
    write(
        "law_on_table",
        gm.MortalityLaw.from_rates(q, "gompertz").fit(),
        pd.DataFrame({"age": [60, 70]}),
    )
    young = gm.datasets.load_denmark().query("sex == 'male' and year == 1980 and age < 90")
    rows = pd.DataFrame({"age": [0, 20, 80]})
    mixture = ["weibull", "gompertz", "gompertz"]
    write("law_mixture", gm.MortalityLaw.from_formula("deaths ~ 1", young, law=mixture).fit(), rows)
    custom = gm.MortalityLaw.from_formula("deaths ~ 1", young.query("age >= 50"), law=QUADRATIC)
    write("law_custom", custom.fit(), rows, "supplied")
    for name, (make, numbers) in OBJECTS.items():
        path = HERE / f"objects{VERSION}" / f"{name}.pickle"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            (saved := make()).save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(saved)) + "\n")
