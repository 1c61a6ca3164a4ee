"""From a fit to its future: forecasts, simulations, bootstraps and backtests."""

from glmmort._forecast.backtest import Backtest, backtest
from glmmort._forecast.bootstrap import Bootstrap
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.simulation import Simulation

__all__ = ["Backtest", "Bootstrap", "Forecast", "Simulation", "backtest"]
