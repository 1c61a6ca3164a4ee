"""The arguments that forecasts and simulations share."""

from dataclasses import dataclass, replace
from typing import Any

from glmmort._utils.messages import choose, whole_number

# The keywords that take an ARIMA order, and the kind of index that each is for.
ORDER_ROLES = {"order": "period", "cohort_order": "cohort"}
# The keywords that settle the central forecast. The others settle only its spread.
CENTRAL_OPTIONS = ("jump_off", "order", "cohort_order", "lookback")


@dataclass(frozen=True)
class ForecastOptions:
    """See `MortalityResults.forecast`.

    ``follows_reference`` is false only in a forecast that an earlier release saved. Its paths have
    their own jump-off, and no error of a fitted reference beyond that one's own forecast.
    """

    jump_off: str = "fitted"
    order: Any = None
    cohort_order: Any = None
    lookback: int | None = None
    drift_uncertainty: bool = False
    uncertainty: str = "index"
    follows_reference: bool = True

    def __post_init__(self) -> None:
        choose("jump_off", self.jump_off, ("fitted", "observed"))
        choose("uncertainty", self.uncertainty, ("index", "full", "calibrated"))
        if self.lookback is not None:
            whole_number("lookback", self.lookback, 3)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"follows_reference": False} | state)

    def with_stated(self, stated: dict[str, Any], used_elsewhere: list[str]) -> "ForecastOptions":
        """The options with the `CENTRAL_OPTIONS` of the forecast that is the reference.

        The ratio was fitted to that forecast's rates, so no other ones can take their place.
        """
        for name, theirs in stated.items():
            given, default = getattr(self, name), getattr(ForecastOptions, name)
            if given not in (default, theirs) and name not in used_elsewhere:
                raise ValueError(
                    f"The reference is a forecast, which has its own {name}. Give {name}={given!r} "
                    "to that forecast instead, and fit the model again."
                )
        return replace(self, **stated)

    @property
    def is_full(self) -> bool:
        """Whether the drift, the variance of the shocks and the parameters are all in doubt."""
        return self.uncertainty != "index"
