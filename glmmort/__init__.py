"""Mortality models for statsmodels.

Fit Lee-Carter, selection, age-period-cohort and parametric models from a formula, compare them by
AIC, and go on to forecasts, life tables and premiums.
"""

from glmmort import datasets
from glmmort._adapters.conversions import to_marginaleffects, to_stargazer
from glmmort._bootstrap.bootstrap import Bootstrap
from glmmort._bootstrap.sample import Sample
from glmmort._data.aggregate import aggregate, convert_exposure
from glmmort._exposure.tabulation import tabulate
from glmmort._forecast.backtest import Backtest
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.simulation import Simulation
from glmmort._graduation.goodness_of_fit import graduation_tests
from glmmort._graduation.graduate import graduate
from glmmort._graduation.plots import plot_graduation
from glmmort._graduation.table import graduated_life_table
from glmmort._inference.comparison import compare
from glmmort._inference.deviance_analysis import anova
from glmmort._inference.influence import Influence
from glmmort._io.hmd import read_hmd
from glmmort._io.records import read_records
from glmmort._io.tables import read_table
from glmmort._io.wonder import read_wonder
from glmmort._laws.custom import CustomLaw
from glmmort._laws.law import Law
from glmmort._laws.model import MortalityLaw
from glmmort._laws.results import LawResults
from glmmort._laws.series import LawSeries
from glmmort._laws.trend import LawTrend
from glmmort._lifetables import released_pickles as _released_pickles  # noqa: F401
from glmmort._lifetables.expectancy_plot import plot_life_expectancy
from glmmort._lifetables.generational import GenerationalTable, GenerationalTableSample
from glmmort._lifetables.group_plots import plot_rate_ratios, plot_rates, plot_survival
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.premium_table import premium_table
from glmmort._lifetables.published import read_xtbml
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.select_sample import SelectTableSample
from glmmort._lifetables.select_table import SelectTable
from glmmort._models.apc import APC
from glmmort._models.apc_results import APCResults
from glmmort._models.backtest import backtest
from glmmort._models.base import MortalityModel
from glmmort._models.cbd import CBD
from glmmort._models.fit_by import fit_by
from glmmort._models.glm import MortalityGLM, glm
from glmmort._models.lee_carter import LeeCarter
from glmmort._models.li_lee import LiLee, LiLeeResults
from glmmort._models.plat import Plat
from glmmort._models.renshaw_haberman import RenshawHaberman
from glmmort._models.select import ReducedSelect, SelectLeeCarter
from glmmort._quantities.excess import excess
from glmmort._quantities.marginal_effects import MarginalEffects
from glmmort._quantities.prediction import Prediction
from glmmort._quantities.select_lengths import SelectPeriod
from glmmort._reference.ratios import plot_mortality_ratio, smr
from glmmort._results.combination import Combination, combine
from glmmort._results.comparison_plots import plot_effects, plot_fits, plot_select_factors
from glmmort._results.results import MortalityResults
from glmmort._storage import moved_modules as _moved_modules  # noqa: F401
from glmmort._storage.files import load
from glmmort._utils.warning_codes import DataWarning, IdentificationWarning, silence

__version__ = "0.1.0"

__all__ = [
    "APC",
    "CBD",
    "APCResults",
    "Backtest",
    "Bootstrap",
    "Combination",
    "CustomLaw",
    "DataWarning",
    "Forecast",
    "GenerationalTable",
    "GenerationalTableSample",
    "IdentificationWarning",
    "Influence",
    "Law",
    "LawResults",
    "LawSeries",
    "LawTrend",
    "LeeCarter",
    "LiLee",
    "LiLeeResults",
    "LifeTable",
    "LifeTableSample",
    "MarginalEffects",
    "MortalityGLM",
    "MortalityLaw",
    "MortalityModel",
    "MortalityResults",
    "Plat",
    "Prediction",
    "ReducedSelect",
    "RenshawHaberman",
    "Sample",
    "SelectLeeCarter",
    "SelectPeriod",
    "SelectTable",
    "SelectTableSample",
    "Simulation",
    "aggregate",
    "anova",
    "backtest",
    "combine",
    "compare",
    "convert_exposure",
    "datasets",
    "excess",
    "fit_by",
    "glm",
    "graduate",
    "graduated_life_table",
    "graduation_tests",
    "load",
    "plot_effects",
    "plot_fits",
    "plot_graduation",
    "plot_life_expectancy",
    "plot_mortality_ratio",
    "plot_rate_ratios",
    "plot_rates",
    "plot_select_factors",
    "plot_survival",
    "premium_table",
    "read_hmd",
    "read_records",
    "read_table",
    "read_wonder",
    "read_xtbml",
    "silence",
    "smr",
    "tabulate",
    "to_marginaleffects",
    "to_stargazer",
]
