"""A term that carries a penalty is fitted, counted, predicted and saved like any other."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import danes

import glmmort as gm
from glmmort._engine.terms import Penalty


class PenalisedAges(gm.MortalityModel):
    _needs = ("age",)

    def _declare(self, builder):
        effect = builder.factor("alpha", self._axis(builder, "age"))
        differences = np.diff(np.eye(len(effect.positions)), 2, axis=0)
        penalty = Penalty(effect.positions, 500 * differences.T @ differences)
        builder.predictor.terms[-1].penalties.append(penalty)


@pytest.mark.parametrize("empty_age", [None, 70])
def test_a_penalised_factor_is_whittakers_graduation(empty_age):
    data = (
        danes().query("year == 2000").eval("deaths = deaths // 40").eval("exposure = exposure / 40")
    )
    data.loc[data.age == empty_age, "deaths"] = 0
    expected = gm.graduate(data, "whittaker_poisson", smoothing=500)
    file = io.BytesIO()
    PenalisedAges.from_formula("deaths ~ 1", data).fit().save(file)
    res = gm.load(io.BytesIO(file.getvalue())).model.fit()
    assert res.k == pytest.approx(expected.edf.iloc[0])
    assert_allclose(res.predict(data, which="rate"), expected.rate, rtol=1e-7)
    assert_allclose(res.bse, expected.log_rate_se, rtol=1e-6)
