"""What a user types from R's habit does what they meant, or is refused with our spelling."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, danes, expect_warnings

import glmmort as gm
from glmmort._cli.command import main
from glmmort._formula import r_idioms

IN_R = pd.read_csv(REFERENCE / "idioms.csv")


@pytest.fixture(autouse=True)
def _rough_models():
    """Most of these formulas leave out age or sex, and so fit badly."""
    with gm.silence("overdispersion"):
        yield


@pytest.fixture(scope="module")
def data():
    """The data of r/idioms.R."""
    d = danes(None, (60, 79)).query("year >= 2005")
    d = d.assign(
        g=pd.Categorical(np.array(list("abc"))[d.age % 3]),
        old=d.age > 70,
        male=1 * (d.sex == "male"),
        t=(d.year - 2008) / 4,
        A=pd.Categorical(d.age),
        P=pd.Categorical(d.year),
        lives=(d.exposure + d.deaths / 2).round(),
    )
    return d.assign(survivors=d.lives - d.deaths, **{"age.c": d.age - 70, "my age": d.age})


def refusal(formula, data, build=gm.glm, **options):
    with pytest.raises(ValueError) as caught:
        build(formula, data, **options)
    return str(caught.value)


def as_advised(formula, data, build=gm.glm, **options):
    """The model of a formula, or else of the formula and arguments that its error names."""
    try:
        return build(formula, data, **options)
    except ValueError as error:
        ours, exposure = re.search(
            r'Write "(.*)"(?: with exposure=(.*?\'\)?))?\.', str(error)
        ).groups()
    if exposure:
        options["exposure"] = eval(exposure, {"data": data})
    return build(ours, data, **options)


@pytest.mark.parametrize(("kind", "formula", "deviance"), IN_R.to_numpy().tolist())
def test_the_formula_or_its_spelling_gives_the_deviance_of_r(data, kind, formula, deviance):
    if kind == "binomial":
        model = as_advised(formula, data, family="binomial")
    else:
        model = as_advised(formula, data)
    with gm.silence("weak-product", "zero-variance"):
        fit = model.fit()
    # The searches for lambda stop at slightly different places.
    assert fit.deviance == pytest.approx(deviance, rel=1e-3 if kind == "penalised" else 1e-7)


def test_a_square_in_denmark():
    d = danes(None, (50, 89)).query("year == 2012")
    assert "I(age**2)" in refusal("deaths ~ sex + age + I(age^2)", d)
    fit = as_advised("deaths ~ sex + age + I(age^2)", d).fit()
    assert fit.deviance == pytest.approx(128.05, abs=0.005)


def test_a_random_year_in_denmark():
    d2 = danes(None, (50, 89))
    assert "random(year)" in refusal("deaths ~ sex + age + (1|year)", d2)
    fit = as_advised("deaths ~ sex + age + (1|year)", d2).fit()
    assert fit.deviance == pytest.approx(12716.33, abs=0.005)


@pytest.mark.parametrize(
    ("term", "ours"),
    [
        ("age**2", "I(age**2)"),
        ("age^2", "I(age**2)"),
        ("age ^ 3", "I(age**3)"),
        ("age:age", "I(age**2)"),
        ("age * age", "I(age**2)"),
        ("(age - year)^2", "I((age - year)**2)"),
    ],
)
def test_a_power_among_the_terms_is_dropped_as_in_r_with_a_warning(data, term, ours):
    with expect_warnings("power-dropped") as caught:
        fit = gm.glm(f"deaths ~ sex + age + {term}", data).fit()
    assert ours in str(caught[0].message) and len(caught) == 1
    assert fit.deviance == pytest.approx(gm.glm("deaths ~ sex + age", data).fit().deviance)
    assert gm.glm(f"deaths ~ sex + age + {ours}", data).fit().k == 4


@pytest.mark.parametrize(
    ("written", "ours"),
    [
        ("s(age)", "smooth(age)"),
        ("s(age, year)", "smooth(age, year)"),
        ("s(age, 6)", "smooth(age, df=6)"),
        ("s(log(age), by = t)", "smooth(np.log(age)):t"),
        ("s(age, sex, bs = 'fs', k = 5)", "random(sex) + smooth(age, df=5):sex"),
        ("s(age, bs = 'cc', k = 6)", "cc(age, df=4, constraints='center')"),
        ("s(year, bs = 're')", "random(year)"),
        ("te(age, year)", "smooth(age, year)"),
        ("te(age, year, k = 5)", "smooth(age, year, df=5)"),
        ("t2(age, year)", "smooth(age, year)"),
        ("s(age) + ti(age, year, k = 4)", "smooth(age) + smooth(age, year, df=4)"),
        ("smooth(age, k = 8, by = sex)", "smooth(age, df=8):sex"),
        ("smooth(age, df = 2^3)", "smooth(age, df=2**3)"),
        ("smooth(age^2)", "smooth(age**2)"),
        ("(1 | old)", "random(old)"),
        ("(1 | factor(year))", "random(year)"),
        ("(t | g)", "random(g) + random(g):t"),
        ("(old | g)", "random(g) + random(g):old"),
        ("(1 + t | g)", "random(g) + random(g):t"),
        ("(t - 1 | g)", "random(g):t"),
        ("diag(t | g)", "random(g) + random(g):t"),
        ("(0 + old | male)", "random(male):old"),
        ("(t * sex | g)", "random(g) + random(g):(t * sex)"),
        ("random(~1 | g)", "random(g)"),
        ("random(year / male)", "random(year) + random(year.astype(str) + ':' + male.astype(str))"),
        ("age + offset(log(exposure / 1000))", "age"),
        ("random(1 | g)", "random(g)"),
        ("random(sex:g)", "random(sex.astype(str) + ':' + g.astype(str))"),
        ("ar1(factor(year) + 0 | sex)", "random(year, ar=1):C(sex)"),
        ("age == 60 | age == 61", "I((age == 60) | (age == 61))"),
        ("I(old && male || t > 0)", "I(old & male | (t > 0))"),
        ("max(age, 70)", "np.maximum(age, 70)"),
        ("age^0.5", "I(age**0.5)"),
        ("(age - 70)^2", "I((age - 70)**2)"),
        ("strata(sex) + pspline(age) + frailty(g)", "C(sex) + smooth(age) + random(g)"),
        ("factor(age) + Mult(-1 + factor(age), year)", "C(age) + bilinear(age, year)"),
        ("age + offset(log(exposure))", "age"),
        ("I(age[:] + 1) + log(year)", "I(age[:] + 1) + np.log(year)"),
    ],
)
def test_spellings_that_have_no_twin_in_r_run(data, written, ours):
    assert f'Write "deaths ~ {ours}".' in refusal(f"deaths ~ {written}", data)
    assert gm.glm(f"deaths ~ {ours}", data).exog_names


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("deaths ~ Exp(age)", "MortalityLaw"),
        ("deaths ~ Mult(Exp(A), P)", "bilinear(a, b)"),
        ("deaths ~ Mult(A, P, inst = 1) + Mult(A, P, inst = 2)", "rank=2"),
        ("deaths ~ s(g, bs = 'mrf')", "random()"),
        ("deaths ~ poly(age, year, degree = 2)", "x:z"),
        ("deaths ~ toep(P + 0 | g)", "ar=1"),
        ("deaths ~ age + cluster(g)", "cov_type='cluster'"),
        (". ~ . + age", "whole formula"),
        ("log(deaths) ~ age", "takes the log itself"),
        ("deaths ~ I(age.map(lambda x: x ^ 2))", "write **"),
        ("I(deaths^2) ~ age", "I(deaths**2)"),
        ("deaths - male ~ age", "I(deaths - male)"),
    ],
)
def test_other_refusals_say_what_to_do(data, formula, advice):
    assert advice in refusal(formula, data)


def test_other_types_and_names_of_columns(data):
    nullable = data.astype({"age": "Int64", "old": "boolean"}).assign(**{"class": data.g})
    nullable.loc[nullable.index[0], ["age", "old"]] = pd.NA
    model = as_advised("deaths ~ I(age^2) + I(old | male) + factor(class)", nullable)
    assert model.formula == "deaths ~ I(age**2) + I(old | male) + C(Q('class'))"


def test_the_dot_is_every_other_column(data):
    few = data[["deaths", "exposure", "sex", "age", "year"]]
    assert as_advised("deaths ~ .", few).formula == "deaths ~ sex + age + year"
    assert as_advised("deaths ~ . - year", few).exog_names == ["Intercept", "sex[T.male]", "age"]
    assert len(as_advised("deaths ~ .^2", few).exog_names) == 7


def test_an_offset_names_the_exposure(data):
    expected = gm.glm("deaths ~ age", data).fit().params
    renamed = data.rename(columns={"exposure": "pop"})
    for options in ({}, {"exposure": None}, {"exposure": "pop"}):
        model = as_advised("deaths ~ age + offset(log(pop))", renamed, **options)
        np.testing.assert_allclose(model.fit().params, expected)


@pytest.mark.parametrize("left", ["Surv(time, died)", "Surv(start, stop, status)"])
def test_survival_times_become_the_exposure(left):
    lives = pd.DataFrame({"time": [1.0, 2, 3, 4], "died": [1, 0, 1, 1], "start": 5.0})
    lives = lives.assign(stop=lives.start + lives.time, status=lives.died + 1)
    assert np.exp(as_advised(f"{left} ~ 1", lives).fit().params.item()) == pytest.approx(3 / 10)


@pytest.mark.parametrize(
    ("code", "values"),
    [
        ("I(old ^ (male == 1))", lambda d: d.old != (d.male == 1)),
        ("old ^ male", lambda d: d.old != (d.male == 1)),
        ("I(male ^ 1)", lambda d: d.male == 0),
        ("(old | male)", lambda d: d.old | (d.male == 1)),
        ("I((age < 62) | (age > 77))", lambda d: ~d.age.between(62, 77)),
        ("I((age < 62) + (age > 77))", lambda d: ~d.age.between(62, 77)),
        ("np.where(old | (t > 0), 1, 0)", lambda d: d.old | (d.t > 0)),
        ("I(age & 1)", lambda d: d.age % 2),
        ("I(age & 4 > 0)", lambda d: d.age % 8 >= 4),
        ("I((old & male) == 0)", lambda d: ~d.old | (d.male == 0)),
        ("I(old & male == 1)", lambda d: d.old & (d.male == 1)),
        ("I(age.isin({60} | {61}))", lambda d: d.age < 62),
        ("I(sex.str.contains('^f|x'))", lambda d: d.male == 0),
    ],
)
def test_python_s_logic_keeps_its_meaning(data, code, values):
    expected = gm.glm("deaths ~ x", data.assign(x=values(data))).fit()
    assert gm.glm(f"deaths ~ {code}", data).fit().deviance == pytest.approx(expected.deviance)


def test_patsy_s_tensor_keeps_its_meaning(data):
    assert gm.glm("deaths ~ 0 + te(cr(age, df=3), cr(year, df=3))", data).fit().k == 9


def test_the_user_s_names_keep_their_meaning(data):
    def s(x):
        return x**2

    def te(x, z):
        return x * z

    columns = data.assign(T=data.t, pi=data.male)
    fit = gm.glm("deaths ~ s(age) + te(age, T) + pi", columns).fit()
    expected = gm.glm("deaths ~ I(age**2) + age:t + male", data).fit()
    assert fit.deviance == pytest.approx(expected.deviance)
    with pytest.raises(ValueError, match=re.escape('"deaths ~ s(age) + np.log(T + pi + 2)"')):
        gm.glm("deaths ~ s(age) + log(T + pi + 2)", columns)


@pytest.mark.parametrize(
    "terms",
    [
        "(sex + g)^2 + sex * age * t",
        "I(age & 4 > 0) + I((age > 65) & old) + I(old ^ male)",
        "bs(age, knots=(70,)) + scale(t) + C(g, Treatment('b')) + I(age - min(age))",
        'smooth(age, year, df=(5, 5)) + random(g) + Q("my age") + offset(np.log(lives))',
    ],
)
def test_another_fault_is_not_put_down_to_r(data, terms):
    assert refusal(f"deaths ~ {terms} + smoker", data).startswith("The data has no column 'smoker'")


@pytest.mark.parametrize("model", [gm.LeeCarter, gm.APC, gm.CBD, gm.MortalityLaw])
def test_named_models_and_laws(data, model):
    assert "I(t**2)" in refusal("deaths ~ I(t^2) + I(year^2)", data, model.from_formula)
    assert "random(sex)" in refusal("deaths ~ (1 | sex)", data, model.from_formula)


def test_the_command_line(capsys):
    assert main(["--formula", "deaths ~ s(age) + I(year^2)"]) == 1
    assert "deaths ~ smooth(age) + I(year**2)" in capsys.readouterr().err
    assert main(["--subset", "age %in% c(60, 61)"]) == 1
    assert "age in [60, 61]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("age %in% 60:62 && !old", 48),
        ("!(sex %in% c('male', 'a!b'))", 160),
        ("d$age %% 2 == 0 & old == TRUE", 64),
        ("!is.na(age) & age^2 < 3700", 16),
    ],
)
def test_subsets(data, subset, rows):
    ours = re.search('Write "(.*)"', refusal("deaths ~ 1", data, subset=subset))[1]
    assert len(gm.glm("deaths ~ 1", data, subset=ours).endog) == rows


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("sexmale == 0.4", "sex[T.male]"),
        ("factor(year)2006 = 0.4", "C(year)[T.2006]"),
        ("sexmale:I(t^2) = 0.4", "sex[T.male]:I(t ** 2)"),
    ],
)
def test_constraints(data, written, name):
    model = gm.glm("deaths ~ sex * I(t**2)" if "^" in written else "deaths ~ sex + C(year)", data)
    with pytest.raises(ValueError) as caught:
        model.fit_constrained(written)
    ours = re.search('spelling it is "(.*)"', str(caught.value))[1]
    assert model.fit_constrained(ours).params[name] == pytest.approx(0.4)


@pytest.mark.parametrize(
    "family", ["quasipoisson", "quasibinomial", "poisson(link=log)", "nbinom2"]
)
def test_families(data, family):
    advice = refusal("deaths ~ age", data, family=family).partition("For R's")[2]
    scale = "X2" if "scale='X2'" in advice else None
    fit = gm.glm("deaths ~ age", data, family=re.search(r"family='(\w+)'", advice)[1]).fit(
        scale=scale
    )
    assert (fit.scale > 1) == family.startswith("quasi")


def test_other_arguments(data):
    with pytest.raises(TypeError, match="argument of fit"):
        gm.glm("deaths ~ age", data, method="REML")
    with pytest.raises(TypeError, match="missing='drop'"):
        gm.LeeCarter.from_formula("deaths ~ 1", data, na_action="omit")
    with pytest.raises(ValueError, match="Leave it out"):
        gm.glm("deaths ~ smooth(age)", data).fit(method="REML")
    assert '"deaths ~ age" with offset=None' in refusal(
        "deaths ~ age", data, offset="log(exposure)"
    )
    assert "age + offset(np.sqrt(age))" in refusal("deaths ~ age", data, offset="sqrt(age)")


def test_the_manual_lists_every_idiom():
    manual = (Path(__file__).resolve().parents[2] / "docs" / "from-r.md").read_text("utf-8")
    words = set(re.findall(r"[\w.]+", " ".join(re.findall("`([^`]*)`", manual))))
    assert not {*r_idioms.FUNCTIONS, *r_idioms.CONSTANTS} - words
