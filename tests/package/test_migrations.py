"""What formats 1 and 2 hold in another form comes back in today's, and format 3's sparse arrays."""

import io
import json
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import glmmort as gm
from glmmort._engine.covariance import DenseCovariance, FactoredCovariance
from glmmort._fit.estimate import Estimate
from glmmort._storage.archive import Archive
from glmmort._storage.migrations import migrate

SAVED = Path(__file__).resolve().parents[1] / "saved"
STORED_CODES = [
    "unequal-products",
    "split-duration-band",
    "no-ultimate-experience",
    "first-duration",
    "open-age-as-number",
    "distant-xc",
    "uneven-ages",
    "open-age-as-closed",
    "uncentred-covariate",
]


@cache
def released_models():
    return pickle.loads((SAVED / "pickled" / "1f1b470_warnings.pickle").read_bytes())


def fit_and_codes(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit()
    return results, [x.message.code for x in caught]


@pytest.mark.parametrize("code", STORED_CODES)
def test_a_released_model_warns_with_a_code_and_keeps_it_when_saved(code):
    results, codes = fit_and_codes(released_models()[code])
    assert code in codes
    results.save(file := io.BytesIO())
    assert fit_and_codes(gm.load(io.BytesIO(file.getvalue())).model)[1] == codes


def test_a_released_law_has_codes_for_its_doubts():
    doubts = gm.load(SAVED / "format2" / "law_mixture.pickle")._fit.estimate.law.doubts
    assert {x.code for x in doubts} == {"unsupported-law"}


def test_a_warning_in_unknown_words_keeps_them():
    extras = {"loss": 1.0, "idle": [], "doubts": ["Other words."]}
    assert migrate(Estimate, {"extras": extras})["law"].doubts == [
        ("Other words.", "saved-warning")
    ]


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_the_results_of_one_estimator_are_where_they_are_read(folder):
    """The notes were written at the fit, so they show what each figure was."""
    cohorts = gm.load(SAVED / folder / "apc_autoregressive.pickle")
    notes = " ".join(cohorts._fit.notes)
    assert f"phi = {cohorts.phi:.4f}, sigma = {cohorts.sigma:.4g}" in notes
    assert f"marginal log-likelihood {cohorts.llf_marginal:.3f}" in notes
    for missing in (lambda: cohorts.aic_marginal, cohorts.variance_components):
        with pytest.raises(ValueError, match="saved by an earlier release"):
            missing()
    assert type(cohorts._fit.covariance) is DenseCovariance
    dispersed = gm.load(SAVED / folder / "lee_carter_negative_binomial.pickle")
    assert f"standard error {dispersed.dispersion_se:.3g}" in " ".join(dispersed._fit.notes)
    populations = gm.load(SAVED / folder / "li_lee.pickle")
    common, full = populations.explained_share.iloc[0]
    assert f"{common:.3f}, {full:.3f}" in " ".join(populations._fit.notes)


def test_a_released_random_effect_has_its_process():
    results = gm.load(SAVED / "format2" / "random_negative_binomial.pickle")
    estimate = results._fit.estimate
    ((name, process),) = estimate.processes.items()
    described = f"({process.kind}, sd {process.sigma:.4g}, phi {process.phi:.3f})"
    assert f"{name} {results.smoothing[name]:.4g} {described}" in " ".join(results._fit.notes)
    assert_allclose(np.exp(estimate.smoothing_point[0]), results.smoothing[name])


def test_format_3_holds_a_covariance_in_factors():
    results = gm.load(SAVED / "format3" / "random_in_factors.pickle")
    assert type(results._fit.covariance) is FactoredCovariance
    assert_allclose(results.bse, results.model.fit(scale="X2").bse, rtol=1e-6)


def test_a_sparse_array_comes_back_whole():
    matrix = sparse.csr_array(np.array([[0.0, 2.0, 0.0], [0.0, 0.0, 0.0], [1.0, 0.0, 3.0]]))
    for given in (matrix, sparse.csr_array((4, 2))):
        back = Archive().read(Archive().write(given), "It")
        assert type(back) is sparse.csr_array
        assert_array_equal(back.toarray(), given.toarray())


@pytest.mark.parametrize(
    "parts",
    [
        [[1.0], [2], [0, 1, 1], [2, 2]],
        [[1.0], [-1], [0, 1, 1], [2, 2]],
        [[1.0], [0], [0, 5, 1], [2, 2]],
        [[], [], [0, 5, 0], [2, 2]],
        [[1.0], [0], [0, 1], [2, 2]],
        [[1.0, 2.0], [0], [0, 1, 1], [2, 2]],
        [[1.0], [0], [0, 1, 1], None],
    ],
)
def test_a_damaged_sparse_array_is_refused(parts):
    document = json.dumps({"version": 3, "state": {"sparse": parts}})
    np.savez(file := io.BytesIO(), state=np.frombuffer(document.encode(), dtype=np.uint8))
    with pytest.raises(ValueError, match="sparse array in this saved result is damaged"):
        Archive().read(file.getvalue(), "It")
