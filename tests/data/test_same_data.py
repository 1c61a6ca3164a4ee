"""The same data gives the same answers, however it is written; and amounts are never counts."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, CROSSED, crossed_data, crossed_fit, crossed_refit
from numpy.testing import assert_allclose

import glmmort as gm
from glmmort._formula.spec import AMOUNTS

pytest.importorskip("pyarrow")
COUNTS = {"deaths": "unweighted_deaths", "exposure": "unweighted_exposure"}


def labelled(name, data):
    """Ages and durations as labels, where the formula does not use the age as a number."""
    if name == "glm" or not pd.api.types.is_numeric_dtype(data.age):
        return data
    width = 5 if "duration" in data else 1
    return data.assign(age=[f"{x}-{x + width - 1}" for x in data.age], year=data.year.astype(str))


def through_file(name, data):
    """Labels, written with decimal commas and read again."""
    text = labelled(name, data).to_csv(index=False, sep=";", decimal=",", float_format="%.17g")
    return gm.read_table(io.StringIO(text))


def through_aggregate(name, data):
    """Each row in two parts, summed again."""
    first = data.assign(deaths=data.deaths // 2, exposure=data.exposure / 2)
    parts = labelled(name, pd.concat([first, first.assign(deaths=data.deaths - first.deaths)]))
    return gm.aggregate(parts, by=[x for x in data if x not in COUNTS])


def narrow(name, data):
    whole = [x for x in data if data[x].dtype.kind == "i"]
    data = data.assign(**{x: pd.to_numeric(data[x], downcast="unsigned") for x in whole})
    return data.astype({"sex": "category", "deaths": "float32", "exposure": object})


def nullable(name, data):
    return narrow(name, data).astype({"sex": object, "exposure": float}).convert_dtypes()


def arrow(name, data):
    return narrow(name, data).infer_objects().convert_dtypes(dtype_backend="pyarrow")


def categorical(name, data):
    data = data.astype(object)
    return data.astype({x: "category" for x in ("year", "duration", "deaths") if x in data})


SOURCES = [through_file, through_aggregate, labelled]
DTYPES = [narrow, nullable, arrow, categorical]


def by_cell(result, data):
    """The fitted rate of each row and its standard error, in the order of the cells."""
    prediction = result.get_prediction(which="rate")
    ages = [int(str(x)[:2]) for x in data.age]
    cell = [
        data.sex.astype(str),
        ages,
        *(data[x].astype(int) for x in ("year", "duration") if x in data),
    ]
    return np.column_stack([prediction.predicted, prediction.se])[np.lexsort(cell)]


@pytest.mark.parametrize(("name", "variant"), CROSSED)
def test_labels_files_sums_and_dtypes_change_nothing(name, variant):
    """One refit has a source and a set of dtypes; each estimator meets all of both in turn."""
    turn = CROSSED.index((name, variant))
    data = crossed_data(name, variant)
    other = DTYPES[turn % 4](name, SOURCES[turn % 3](name, data))
    # The slowest fits are compared after the same few steps.
    steps = {"maxiter": 3} if name == "m2" or (name, variant) == ("li_lee", "sparse") else {}
    first, second = (
        crossed_fit(name, variant, **steps),
        crossed_refit(name, variant, other, **steps),
    )
    assert_allclose(by_cell(second, other), by_cell(first, data), rtol=2e-5)
    assert_allclose(second.llf, first.llf, rtol=1e-8)


@cache
def amounts():
    """Simulated policies of two sexes, tabulated by their sums assured."""
    rng = np.random.default_rng(8)
    size = 60_000
    issue, age = rng.uniform(1998, 2010, size), rng.uniform(55, 76, size)
    wait = rng.exponential(1 / (0.04 * np.exp(0.06 * (age - 65))))
    records = pd.DataFrame({"birth": issue - age, "entry": issue, "exit": issue + wait})
    records = records.assign(died=True, sex=rng.choice(["female", "male"], size))
    options = {"by": "sex", "start": 2002, "end": 2010, "max_duration": 3}
    cells = gm.tabulate(records, weights=rng.lognormal(11, 0.7, size).round(), **options)
    return cells[cells.age.between(60, 74)].reset_index(drop=True)


def pooled():
    return gm.aggregate(amounts(), duration="all", by=[])


def flagged(model):
    return AMOUNTS in model._setup.spec.flags


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_knows_amounts(name):
    estimator, _, formula, options, _ = CASES[name]
    cells = amounts()
    renamed = cells.rename(columns={"deaths": "claims", "exposure": "cover"})
    bare = renamed.drop(columns=[*COUNTS.values(), "squared_amounts"])
    assert flagged(estimator.from_formula(formula, cells, **options))
    claims = formula.replace("deaths", "I(claims / 1000)")
    assert flagged(estimator.from_formula(claims, bare, exposure="cover", **options))
    counts = cells.assign(**{name: cells[counted] for name, counted in COUNTS.items()})
    assert not flagged(estimator.from_formula(formula, counts, **options))


def test_amounts_are_known_by_their_values_and_not_their_name():
    cells = pooled()
    renamed = cells.rename(columns={"deaths": "claims"})
    renamed.attrs = {}
    counts = cells[["age", *COUNTS.values()]].set_axis(["age", *COUNTS], axis=1)
    weighted = [
        gm.glm("claims ~ age", renamed),
        gm.glm("deaths ~ age", gm.aggregate(cells[["age", "deaths", "exposure"]], age=5)),
        gm.glm("deaths ~ age", gm.convert_exposure(cells, "initial"), family="binomial"),
        gm.MortalityGLM(cells.deaths.rename("claims"), exposure=cells.exposure),
        gm.MortalityGLM(cells.deaths.to_numpy(), exposure=cells.exposure),
    ]
    counted = [
        gm.glm("deaths ~ age", counts),
        gm.glm("unweighted_deaths ~ age", cells, exposure="unweighted_exposure"),
        gm.MortalityGLM(counts.deaths, exposure=counts.exposure),
    ]
    assert all(map(flagged, weighted)) and not any(map(flagged, counted))
    with pytest.warns(gm.DataWarning, match="In group .*male: .*weighted by amounts"):
        gm.fit_by(gm.MortalityGLM, "deaths ~ age", amounts(), "sex", progress=False)


def test_counts_are_not_set_against_amounts():
    cells = pooled()
    for call in (
        lambda: gm.glm("unweighted_deaths ~ age", cells),
        lambda: gm.glm("deaths ~ age", cells, exposure="unweighted_exposure"),
        lambda: gm.smr(cells, "aggregate", deaths="unweighted_deaths"),
    ):
        with pytest.warns(gm.DataWarning, match="Only one of the deaths and the exposure"):
            call()


def test_regrouping_and_conversion_keep_the_counts_in_step():
    cells = pooled()
    summed = [*COUNTS, *COUNTS.values(), "squared_amounts"]
    assert_allclose(cells[summed].sum(), amounts()[summed].sum())
    initial = gm.convert_exposure(cells, "initial")
    for deaths, exposure in (COUNTS.keys(), COUNTS.values()):
        assert_allclose(initial[exposure], cells[exposure] + cells[deaths] / 2)


@pytest.mark.parametrize(
    ("method", "reference"),
    [("partial_smr", "aggregate"), ("whittaker_poisson", None), ("whittaker_poisson", "aggregate")],
)
def test_graduation_takes_equal_amounts_as_their_counts(method, reference):
    cells = pooled().eval("deaths = unweighted_deaths * 5e4\nexposure = unweighted_exposure * 5e4")
    cells["squared_amounts"] = cells.deaths * 5e4
    with pytest.warns(gm.DataWarning, match="weighted by amounts.*approximate"):
        weighted = gm.graduate(cells, method, reference)
    counted = gm.graduate(cells, method, reference, **COUNTS)
    columns = [x for x in ("rate", "rate_lower", "rate_upper", "h2") if x in counted]
    assert_allclose(weighted[columns], counted[columns], rtol=1e-3)


def test_tables_plots_and_fits_by_amount():
    cells = pooled()
    with pytest.warns(gm.DataWarning, match="weighted by amounts"):
        table = gm.graduated_life_table(cells, tail_from=70)
    counted = gm.graduated_life_table(cells, tail_from=70, **COUNTS)
    assert_allclose(table.life_expectancy(60), counted.life_expectancy(60), rtol=0.05)
    bars = gm.plot_mortality_ratio(cells, "aggregate").axes[0].collections[0].get_segments()
    limits = gm.smr(cells, "aggregate", by="age")[["lower", "upper"]]
    assert_allclose(np.array(bars)[:, :, 1], limits)
    assert (limits.upper - limits.lower).min() > 0.1
    result = gm.glm("deaths ~ age + year", cells).fit(scale="X2")
    with pytest.warns(gm.DataWarning, match="weighted by amounts"):
        gm.plot_mortality_ratio(result, "aggregate")
    with pytest.warns(gm.DataWarning, match="weighted by amounts"):
        gm.graduate(result, "whittaker_poisson")
