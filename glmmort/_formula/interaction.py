"""What a term is crossed with, and the names of its copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.arrays import Ints, Mask


@dataclass(frozen=True)
class Interaction:
    """What a term is crossed with: it has a copy for each group, multiplied by numeric columns.

    Attributes
    ----------
    groups, numbers
        The categorical factors and the numeric columns.
    label
        What the numeric columns add to a name, such as ":income".
    margins
        If the term is also in the model alone, each smaller set of the ``groups`` that it is
        crossed with there, by their places. The empty set stands for the term alone.
    against
        Whether the groups are coded against their first levels, so that those which the
        ``margins`` can fit have no copy.
    inline
        Whether parameters are named ``alpha[65,east]``, in place of ``alpha[65]:region[east]``.
    """

    groups: tuple[Variable, ...] = ()
    numbers: tuple[NumericColumn, ...] = ()
    label: str = ""
    margins: tuple[frozenset[int], ...] = ()
    against: bool = False
    inline: bool = False

    def name(self, stem: str) -> str:
        """The name of an effect, such as "kappa:sex"."""
        groups = "" if self.inline else "".join(f":{group.code}" for group in self.groups)
        return stem + groups + self.label

    def suffix(self, places: Sequence[int]) -> str:
        """What follows the names of one group's parameters, such as ":sex[male]"."""
        mark = "T." if self.against else ""
        levels = [
            f":{group.code}[{mark}{group.name(place)}]"
            for group, place in zip(self.groups, places, strict=True)
        ]
        return "".join(levels) + self.label

    def suffixes(self, group_numbers: Ints) -> dict[int, str]:
        """The `suffix` of each of these groups that has a copy of the term, by its number."""
        shape = [len(group.levels) for group in self.groups]
        suffixes = {}
        for number in np.unique(group_numbers).tolist():
            places = [int(place) for place in np.unravel_index(number, shape)]
            if not (self.against and self.is_baseline(places)):
                suffixes[number] = self.suffix(places)
        return suffixes

    def is_baseline(self, places: Sequence[Ints | int]) -> Mask:
        """The groups that are at the first level of every variable outside some margin.

        ``places`` has, for each variable, its level in each group.
        """
        is_first = np.array(places) == 0
        variables = set(range(len(self.groups)))
        by_margin = [is_first[sorted(variables - margin)].all(axis=0) for margin in self.margins]
        return np.asarray(np.any(by_margin, axis=0))

    def without_baseline(self) -> "Interaction":
        """The same crossing with a copy for every group, as a penalised term needs.

        A penalty shrinks each copy towards the term alone. A baseline would be held to it exactly,
        so the fit would depend on which group is first.
        """
        return replace(self, against=False)

    def times(self, number: NumericColumn) -> "Interaction":
        """The same crossing, with one more numeric column."""
        return replace(self, numbers=(*self.numbers, number))


NO_INTERACTION = Interaction()
