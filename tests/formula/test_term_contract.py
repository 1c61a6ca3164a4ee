"""Each term says what it is, whatever it or a user's column is called."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import glmmort as gm
from glmmort._formula.predictor import TermKind
from glmmort._quantities.curve_terms import left_out, level_axes

SAVED = Path(__file__).resolve().parents[1] / "saved"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    ages, years, durations = np.meshgrid(range(60, 68), range(2000, 2006), range(1, 4))
    columns = {"age": ages.ravel(), "year": years.ravel(), "duration": durations.ravel()}
    count = ages.size
    columns |= {"sex": rng.choice(["f", "m"], count), "area": rng.choice(list("abcde"), count)}
    columns |= {"x": rng.normal(size=count), "exposure": np.full(count, 1e5)}
    log_rates = -10 + 0.09 * columns["age"] - 0.03 * (columns["year"] - 2000)
    return pd.DataFrame(columns | {"deaths": rng.poisson(1e5 * np.exp(log_rates))})


def statements(model):
    setup = model._setup
    return [(x.label, x.kind, x.in_formula, x.columns(setup)) for x in setup.predictor.terms]


@pytest.mark.parametrize(
    ("code", "label", "kind", "columns"),
    [
        ("1", "Intercept", TermKind.INTERCEPT, []),
        ("np.log(age):x", "x:np.log(age)", TermKind.NUMERIC, ["x", "age"]),
        ("C(year)", "C(year)", TermKind.CATEGORICAL, ["year"]),
        ("sex:x", "sex:x", TermKind.CATEGORICAL, ["sex", "x"]),
        ("cohort(age, year)", "gamma", TermKind.FREE, ["year", "age"]),
        ("smooth(np.log(age)):sex", "smooth(np.log(age)):sex", TermKind.SMOOTH, ["age", "sex"]),
        ("random(area)", "random(area)", TermKind.RANDOM, ["area"]),
        ("random(year, ar=1)", "random(year, ar=1)", TermKind.RANDOM, ["year"]),
        ("select(age, duration)", "select", TermKind.SELECTION, ["age", "duration"]),
        ("select(age, duration, smooth=True)", "select", TermKind.SELECTION, ["age", "duration"]),
        ("bilinear(smooth(age), year)", "beta kappa", TermKind.PRODUCT, ["age", "year"]),
    ],
)
def test_a_term_of_a_formula_states_what_it_is(data, code, label, kind, columns):
    assert statements(gm.glm(f"deaths ~ {code}", data))[-1] == (label, kind, True, columns)


def test_a_named_model_tells_its_own_terms_from_the_formulas(data):
    model = gm.APC.from_formula("deaths ~ smooth(x) + sex", data, smooth=["age", "period"])
    assert statements(model) == [
        ("Intercept", TermKind.INTERCEPT, False, []),
        ("age", TermKind.SMOOTH, False, ["age"]),
        ("period", TermKind.RANDOM, False, ["year"]),
        ("cohort", TermKind.FREE, False, ["year", "age"]),
        ("sex", TermKind.CATEGORICAL, True, ["sex"]),
        ("smooth(x)", TermKind.SMOOTH, True, ["x"]),
    ]


def test_a_users_functions_called_smooth_and_random_make_covariates(data):
    def smooth(values):
        return np.where(values < 64, "young", "old")

    def random(values):
        return (values - 64.0) ** 2

    model = gm.glm("deaths ~ smooth(age) + random(age)", data)
    assert statements(model)[1:] == [
        ("smooth(age)", TermKind.CATEGORICAL, True, ["age"]),
        ("random(age)", TermKind.NUMERIC, True, ["age"]),
    ]
    fit = gm.LeeCarter.from_formula("deaths ~ random(x * age) + random(age):x", data).fit()._fit
    assert left_out(fit, ["alpha"], level_axes(fit, "alpha")) == ["random(age):x"]


def test_columns_named_like_special_terms_are_covariates(data):
    exog = data[["x"]].set_axis(["smooth(age)"], axis=1).assign(**{"C(": data.duration})
    model = gm.LeeCarter(
        data.deaths, exog, exposure=data.exposure, age=data.age, period=data.year, smooth=True
    )
    names = ["smooth(age)", "C("]
    assert statements(model)[-1] == ("smooth(age) + C(", TermKind.NUMERIC, True, names)


def test_a_constraint_on_an_effect_does_not_hold_a_column_of_the_same_name(data):
    def dropped(column):
        model = gm.CBD.from_formula(f"deaths ~ {column}", data.assign(**{column: data.x}))
        return model.fit_constrained("kappa2[2000] = kappa2[2001]").drop1()

    assert_frame_equal(
        dropped("kappa2").rename({"kappa2": "z"}), dropped("z"), check_frame_type=False
    )


def test_a_model_states_a_product_in_policy_year_whatever_its_class_is_called(data):
    class Renamed(gm.ReducedSelect):
        pass

    assert Renamed.from_formula("deaths ~ 1", data)._setup.selection_product.name == "beta kappa"
    for model in (
        gm.SelectLeeCarter.from_formula("deaths ~ 1", data),
        gm.glm("deaths ~ C(age) + bilinear(age, duration)", data, duration="duration"),
    ):
        assert model._setup.selection_product is None


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (gm.MortalityGLM, "1"),
        (gm.MortalityGLM, "0 + cohort(age, year) + bilinear(age, year)"),
        (gm.APC, "1"),
        (gm.Plat, "sex + x + smooth(x):bs(duration, degree=1, df=2) + random(area)"),
        (gm.RenshawHaberman, "cohort(age, year):sex"),
        (gm.SelectLeeCarter, "bilinear(age, duration):x + area"),
    ],
)
def test_a_pickle_that_lacks_the_origins_of_its_terms_recovers_them(data, model, formula):
    built = model.from_formula(f"deaths ~ {formula}", data)
    expected = statements(built)
    for term in built._setup.predictor.terms:
        del term.in_formula
    assert statements(pickle.loads(pickle.dumps(built))) == expected


@pytest.mark.parametrize("path", sorted(SAVED.glob("format[12]/*.pickle")), ids=lambda x: x.stem)
def test_a_released_file_knows_which_terms_its_class_declares(path):
    model = gm.load(path).model
    own = [term.label for term in model._setup.predictor.own_terms]
    expected = {
        "APC": ["Intercept", "age", "period", "cohort"],
        "CBD": ["kappa1", "kappa2", "kappa3", "gamma"],
        "LeeCarter": ["alpha", "beta kappa"],
        "LiLee": ["alpha", "B K", "beta kappa"],
        "Plat": ["alpha", "kappa1", "kappa2", "kappa3", "gamma"],
        "ReducedSelect": ["alpha", "beta kappa"],
        "RenshawHaberman": ["alpha", "beta kappa", "beta0 gamma" if "m2" in path.stem else "gamma"],
        "SelectLeeCarter": ["alpha", "beta kappa", "select"],
    }
    assert own == expected.get(type(model).__name__, [])


def test_a_released_pickle_recovers_what_its_estimator_states():
    released = pickle.loads((SAVED / "1f1b470" / "forecast_smooth.pickle").read_bytes())
    estimator = released._design.members.fits[0].estimator
    assert (estimator.variant, estimator.fits_table) == ("(smooth=True)", False)


def test_a_smooth_needs_a_second_group_to_differ_from_the_first(data):
    with pytest.raises(ValueError, match=r"smooth\(age\):sex is a difference from the first group"):
        gm.glm("deaths ~ smooth(age) * sex", data, subset="sex == 'f'")
