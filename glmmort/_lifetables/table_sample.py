"""What makes a table a sample: its values are labelled by path, and have percentile intervals."""

from typing import Any, NoReturn

import pandas as pd

from glmmort._lifetables.contingencies import LifeContingencies, value_names
from glmmort._lifetables.policy_arguments import Policies
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, tails


class TableSample(LifeContingencies):
    """Tables of one kind on the same ages, one for each path."""

    def conf_int(
        self,
        quantity: str = "life_expectancy",
        age: Any = None,
        interest: Any = None,
        *,
        alpha: float = 0.05,
        pay_years: Any = None,
        term: Any = None,
        deferral: Any = None,
        endowment: Any = None,
        due: Any = None,
        frequency: Any = None,
        curtate: Any = None,
        duration: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Summarise a value over the paths, with a percentile interval.

        Parameters
        ----------
        quantity : {"life_expectancy", "survival", "annuity", "insurance", "premium", "reserve"}
            The method to call.
        age : float or list of float, optional
            Exact age; by default the first of the table.
        interest : float or list of float, optional
            Effective yearly rate or forward rates, for the methods that need one.
        alpha : float
            The share of paths outside the interval.
        pay_years, term, deferral, endowment, due, frequency, curtate, duration, **options
            Passed to the method. One that it does not take raises.

        Returns
        -------
        DataFrame
            A row for each age, duration or policy, labelled as the method does: ``mean``,
            ``median``, ``sd``, ``lower`` and ``upper``.
        """
        method = getattr(self, choose("quantity", quantity, value_names()))
        shares = tails(alpha)
        arguments = {
            "interest": interest,
            "pay_years": pay_years,
            "term": term,
            "deferral": deferral,
            "endowment": endowment,
            "due": due,
            "frequency": frequency,
            "curtate": curtate,
            "duration": duration,
            **options,
        }
        given = {name: value for name, value in arguments.items() if value is not None}
        values = method(age, **given)
        if isinstance(values, pd.Series):  # The paths of a single policy.
            values = values.to_frame().set_axis(self._policies(age).index, axis=1)
        moments = {"mean": values.mean(), "median": values.median(), "sd": values.std()}
        summary = pd.DataFrame(moments)
        summary["lower"], summary["upper"] = draw_quantiles(values.to_numpy(), shares)
        return summary

    def to_xtbml(self, path: Any, *, name: str | None = None) -> NoReturn:
        """Refuse, since an XTbML file holds one table. Write ``sample[i]``, or use `save`."""
        raise TypeError(
            "An XTbML file holds one table, and this is a sample of them. Write one path with "
            "sample[i].to_xtbml(path), or keep them all with sample.save(path)."
        )

    def _label(self, values: Floats, policies: Policies, name: str) -> Any:
        paths = pd.RangeIndex(len(values), name="path")
        if policies.is_single:
            return pd.Series(values[:, 0], index=paths, name=name)
        return pd.DataFrame(values, index=paths, columns=policies.index, copy=False)
