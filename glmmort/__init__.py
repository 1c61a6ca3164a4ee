"""Mortality models for statsmodels.

Fit Lee-Carter, selection, age-period-cohort and parametric models from a formula, compare them by
AIC, and go on to forecasts, life tables and premiums.
"""

from glmmort import datasets
from glmmort._forecast import Backtest, Bootstrap, Forecast, Simulation, backtest
from glmmort._graduation import graduate, graduated_life_table, plot_mortality_ratio, smr
from glmmort._laws import Law, LawResults, LawSeries, LawTrend, MortalityLaw
from glmmort._models import (
    APC,
    CBD,
    APCResults,
    LeeCarter,
    LiLee,
    LiLeeResults,
    MortalityGLM,
    MortalityModel,
    MortalityResults,
    Plat,
    ReducedSelect,
    RenshawHaberman,
    SelectLeeCarter,
    fit_by,
    glm,
    load,
)
from glmmort._results import Prediction, compare
from glmmort._rows import aggregate, convert_exposure, read_hmd, read_table, read_wonder, tabulate
from glmmort._support import DataWarning, IdentificationWarning
from glmmort._tables import (
    LifeTable,
    LifeTableSample,
    SelectTable,
    plot_rate_ratios,
    plot_survival,
    premium_table,
)

__version__ = "0.1.0"

__all__ = [
    "APC",
    "CBD",
    "APCResults",
    "Backtest",
    "Bootstrap",
    "DataWarning",
    "Forecast",
    "IdentificationWarning",
    "Law",
    "LawResults",
    "LawSeries",
    "LawTrend",
    "LeeCarter",
    "LiLee",
    "LiLeeResults",
    "LifeTable",
    "LifeTableSample",
    "MortalityGLM",
    "MortalityLaw",
    "MortalityModel",
    "MortalityResults",
    "Plat",
    "Prediction",
    "ReducedSelect",
    "RenshawHaberman",
    "SelectLeeCarter",
    "SelectTable",
    "Simulation",
    "aggregate",
    "backtest",
    "compare",
    "convert_exposure",
    "datasets",
    "fit_by",
    "glm",
    "graduate",
    "graduated_life_table",
    "load",
    "plot_mortality_ratio",
    "plot_rate_ratios",
    "plot_survival",
    "premium_table",
    "read_hmd",
    "read_table",
    "read_wonder",
    "smr",
    "tabulate",
]
