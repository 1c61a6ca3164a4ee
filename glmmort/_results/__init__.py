"""What a fit answers: statistics, tests, predictions and summaries."""

from glmmort._results.comparison import compare
from glmmort._results.prediction import Prediction

__all__ = ["Prediction", "compare"]
