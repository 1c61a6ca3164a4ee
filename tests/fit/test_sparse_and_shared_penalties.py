"""Sparse penalties and shared lambdas, against mgcv (r/penalties.R) and equivalent models."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from areas import AREAS, beside, centred, edited_model, laplacian, neighbours, sharing
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from support import REFERENCE, danes

import glmmort as gm
from glmmort._engine import cholesky
from glmmort._engine.penalties import Penalty
from glmmort._fit import maximum_likelihood

GRID = laplacian()
CURVES = "C(area) + smooth(age, df=6):C(area)"
HALVES = AREAS.assign(half=np.where(AREAS.area < 10, "north", "south"))
MGCV = {
    "neighbours": ("age + random(area)", neighbours(GRID), centred),
    "bym": ("age + random(area) + random(district)", neighbours(GRID), centred),
    "overlapping": ("age + random(area)", neighbours(GRID), beside(np.ones(20))),
    "two_terms": ("age + random(area) + random(year)", sharing()),
    "curves": (CURVES, sharing()),
}


def assert_same_fit(found, expected, tolerance=1e-7):
    assert found.converged and expected.converged
    assert found.k == pytest.approx(expected.k, rel=tolerance)
    assert_allclose(found.smoothing, expected.smoothing, rtol=tolerance)
    assert_allclose(found.params, expected.params, atol=tolerance)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=10 * tolerance, atol=1e-10)
    assert_allclose(found.edf, expected.edf, atol=10 * tolerance)


def as_one_penalty(**attributes):
    """An edit that replaces the last term's penalties by their dense, block-diagonal matrix."""

    def edit(predictor):
        term = predictor.terms[-1]
        positions = np.concatenate([x.positions for x in term.penalties])
        matrix = block_diag(*[x.dense() for x in term.penalties])
        term.penalties = [
            replace(term.penalties[0], positions=positions, matrix=matrix, **attributes)
        ]

    return edit


@pytest.mark.parametrize("name", MGCV)
def test_against_mgcv(name):
    res = edited_model(*MGCV[name]).fit()
    totals = pd.read_csv(REFERENCE / "penalties_fits.csv", index_col="model").loc[name]
    rows = pd.read_csv(REFERENCE / "penalties_rates.csv").query("model == @name")
    found = res.get_prediction(AREAS.iloc[rows.row], which="linear")
    assert_allclose(res.smoothing, totals[["first", "second"]].dropna(), rtol=1e-3)
    assert (res.k, res.deviance) == pytest.approx((totals.k, totals.deviance), abs=2e-3)
    assert_allclose(found.predicted, rows.linear, atol=1e-5)
    assert_allclose(found.se, rows.se, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}])
@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("more", [(centred,), (beside(np.ones(20)),)], ids=["alone", "overlapping"])
def test_a_sparse_penalty_fits_as_the_same_one_dense(options, averaged, more):
    held_sparse, held_dense = (
        edited_model("age + random(area)", neighbours(x, averaged=averaged), *more).fit(**options)
        for x in (sparse.coo_matrix(GRID), GRID.toarray())
    )
    assert_same_fit(held_sparse, held_dense)
    tests = [x.wald_test_terms().table.statistic for x in (held_sparse, held_dense)]
    assert_allclose(*tests, rtol=1e-6)


def test_islands_and_separate_components():
    apart = sparse.block_diag([laplacian(2, 5), laplacian(3, 3), sparse.csr_array((1, 1))])
    held_sparse, held_dense = (
        edited_model("age + random(area)", neighbours(x, averaged=True), centred).fit()
        for x in (apart, apart.toarray())
    )
    assert_same_fit(held_sparse, held_dense)
    # No penalty joins the components, so each has as many deaths fitted as observed.
    component = np.searchsorted([10, 19], AREAS.area, side="right")
    fitted = np.bincount(component, held_sparse.fittedvalues)
    assert_allclose(fitted, np.bincount(component, AREAS.deaths), rtol=1e-8)


def test_a_sparse_penalty_is_fitted_and_saved_without_being_made_dense(monkeypatch):
    def refuse(penalty):
        raise AssertionError(f"{penalty.name} was made dense")

    monkeypatch.setattr(Penalty, "dense", refuse)
    model = edited_model("age + random(area)", neighbours(GRID, averaged=True), centred)
    res = model.fit()
    res.get_prediction(AREAS.head())
    monkeypatch.undo()  # The test of the term, which is saved with it, is a dense decomposition.
    file = io.BytesIO()
    res.save(file)
    loaded = gm.load(io.BytesIO(file.getvalue()))
    (penalty,) = loaded._fit.setup.predictor.penalties
    assert penalty.matrix.nnz == GRID.nnz
    assert_same_fit(loaded.model.fit(), res)


def test_a_sparse_penalty_beside_a_covariance_in_factors(monkeypatch):
    data = AREAS.assign(cell=AREAS.index // 4)
    model = edited_model("age + random(area) + random(cell)", neighbours(GRID), centred, data=data)
    whole = model.fit()
    monkeypatch.setattr(cholesky, "_FEWEST_FACTORED", 0)
    monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", 0)
    factored = model.fit()
    assert type(factored._fit.covariance) is not type(whole._fit.covariance)
    assert_same_fit(factored, whole)


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}])
@pytest.mark.parametrize("averaged", [False, True])
def test_curves_that_share_a_lambda_are_one_block_diagonal_penalty(options, averaged):
    shared = edited_model(CURVES, sharing(averaged=averaged)).fit(**options)
    single = edited_model(CURVES, as_one_penalty(averaged=averaged)).fit(**options)
    assert_same_fit(shared, single)
    tests = [x.wald_test_terms().table.statistic for x in (shared, single)]
    assert_allclose(*tests, rtol=1e-6)


def test_averaging_over_a_shared_lambda_widens_the_standard_errors():
    known, averaged = (edited_model(CURVES, sharing(averaged=x)).fit() for x in (False, True))
    assert_allclose(averaged.params, known.params)
    assert (averaged.bse >= known.bse - 1e-12).all() and (averaged.bse / known.bse).max() > 1.01


def test_two_effects_that_share_a_variance_are_one_effect():
    data = HALVES.eval("north = 1.0 * (area < 10)").eval("south = 1 - north")
    terms = "age + random(area):north + random(district):south"
    shared = edited_model(terms, sharing(), data=data).fit()
    single = gm.glm("deaths ~ age + random(area)", data).fit()
    assert_allclose(shared.smoothing, single.smoothing, rtol=1e-4)
    assert shared.k == pytest.approx(single.k, rel=1e-5)
    assert_allclose(shared.fittedvalues, single.fittedvalues, rtol=1e-5)


def test_a_shared_lambda_is_reported_once_and_saved():
    res = edited_model(f"{CURVES} + random(year)", sharing("curves", only="smooth")).fit()
    assert list(res.smoothing.index) == ["random(year)", "curves"]
    note = f"; curves {res.smoothing['curves']:.4g}. k is"
    assert note in " ".join(str(res.summary()).split())
    file = io.BytesIO()
    res.save(file)
    loaded = gm.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_series_equal(loaded.smoothing, res.smoothing)
    assert_same_fit(loaded.model.fit(), res)


def test_a_given_lambda_can_be_shared():
    shared = edited_model(CURVES, sharing(smoothing=50.0)).fit()
    each = gm.glm(f"deaths ~ {CURVES.replace('df=6', 'df=6, smoothing=50')}", AREAS).fit()
    assert shared.smoothing.to_dict() == {"common": pytest.approx(50)}
    assert_allclose(shared.params, each.params, atol=1e-9)


def test_time_series_share_their_phi_and_are_forecast():
    data = danes(sex=None).query("year >= 1990")
    twins = pd.concat([danes().query("year >= 1990").assign(sex=x) for x in ("female", "male")])
    terms = "C(age):sex + random(year, ar=1)"
    # Two copies of the data give each series the same estimates as one copy does.
    shared = edited_model(f"{terms}:sex", sharing(), data=twins).fit()
    single = gm.glm("deaths ~ C(age) + random(year, ar=1)", twins.query("sex == 'male'")).fit()
    assert_allclose(shared.smoothing, single.smoothing, rtol=1e-3)
    assert shared.k == pytest.approx(2 * single.k, rel=1e-5)
    res = edited_model(f"{terms}:sex", sharing(), data=data).fit()
    female, male = res._fit.estimate.processes.values()
    assert female == male
    assert np.isfinite(res.forecast(3).rates.to_numpy()).all()


def test_a_lambda_shared_by_rescaled_products_is_listed_for_each():
    data = danes(sex=None).query("year >= 1995")
    terms = "C(age):sex + bilinear(smooth(age, df=6), year):sex"
    res = edited_model(terms, sharing(), data=data).fit()
    assert res.converged and len(res._fit.estimate.smoothing.point) == 1
    assert len(res.smoothing) == 2 and res.smoothing.nunique() == 2


def test_a_shared_variance_of_zero_gives_one_warning():
    flat = HALVES.assign(deaths=np.round(HALVES.exposure * np.exp(-8 + 0.085 * HALVES.age)))
    with pytest.warns(gm.IdentificationWarning, match="variance of common is") as caught:
        edited_model("age + random(area):half", sharing(), data=flat).fit()
    assert len(caught) == 1


def test_penalties_that_share_a_lambda_must_describe_it_alike():
    with pytest.raises(ValueError, match="share the lambda common, so they must have the same"):
        edited_model("smooth(age) + random(area)", sharing()).fit()


def test_an_autoregression_cannot_overlap_another_penalty():
    with pytest.raises(ValueError, match="is an AR.1., so its levels can have no other penalty"):
        edited_model("age + random(year, ar=1)", beside(np.ones(6), process="")).fit()
