"""A table's mortality as the one-year probabilities and the notes of an XTbML file, and back."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._io.files import Source
from glmmort._io.xtbml_writer import write_published
from glmmort._lifetables.basis import CLOSURES, MortalityBasis, build
from glmmort._lifetables.inputs import by_age, check_complete, check_range
from glmmort._lifetables.intervals import mean_share, single_sex, tilt
from glmmort._lifetables.select_frames import select_frame
from glmmort._lifetables.select_probabilities import SelectProbabilities
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._lifetables.table_notes import TableNotes
from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import choose, listing, show, warn

# The a of a year of age whose deaths are spread evenly, which a file need not state.
_UNIFORM_A = 0.5


def write_life_table(
    path: Source,
    name: str | None,
    basis: MortalityBasis,
    sex: str | None,
    age_basis: str | None,
    cohort: float | None,
) -> None:
    ages, q, a = _in_single_years(basis)
    if basis.falling is not None:
        warn(basis.falling.text, "falling-hazard")
    own_a = {
        int(age): float(years) for age, years in zip(ages, a, strict=True) if years != _UNIFORM_A
    }
    notes = TableNotes(single_sex(sex), age_basis, basis.ages.is_open, basis.ending, cohort, own_a)
    _write(path, name, notes, pd.Series(q, ages))


def write_select_table(
    path: Source, name: str | None, cells: SelectProbabilities, age_basis: str | None
) -> None:
    _check_whole(cells.ultimate_ages)
    notes = TableNotes(
        single_sex(cells.sex), age_basis, cells.is_open, "chosen" if cells.closure else "held"
    )
    ultimate = pd.Series(cells.ultimate[0], cells.ultimate_ages)
    _write(path, name, notes, ultimate, select_frame(cells))


def written_basis(values: pd.Series, notes: TableNotes, closure: str | None) -> MortalityBasis:
    """The basis that `write_life_table` was given, or with a ``closure`` that one closed anew."""
    choose("closure", closure, CLOSURES)
    q, ages = by_age(values, None, "q")
    if (ages.width != 1).any():
        raise ValueError(f"Its ages, {listing(ages.lower, 4)}, are not single years.")
    check_complete(q, ages, "q")
    check_range(q, ages, "q", 1)
    a = np.array([notes.ax.get(int(age), _UNIFORM_A) for age in ages.lower])
    is_outside = ~((a > 0) & (a < 1))
    if is_outside.any():
        raise ValueError(f"ax must lie between 0 and 1, but does not at {ages.name(is_outside)}.")
    ages = replace(ages, is_open=notes.is_open)
    if closure == "gompertz":
        closed_a = pd.Series(a[:-1], ages.lower[:-1])
        return build(q[None], ages, probabilities=True, sex=None, closure=closure, ax=closed_a)
    if q[-1] == 0:
        raise ValueError(f"q is 0 at the last age, {show(ages.lower[-1])}, so nobody would die.")
    curve = SurvivalCurve(ages.lower, q[None], a[None])
    return MortalityBasis(curve, ages, "chosen" if closure else notes.ending)


def _write(
    path: Source,
    name: str | None,
    notes: TableNotes,
    ultimate: pd.Series,
    select: pd.DataFrame | None = None,
) -> None:
    text = "" if name is None else str(name)
    write_published(path, text, notes.description(), notes.keywords(), ultimate, select)


def _in_single_years(basis: MortalityBasis) -> tuple[Floats, Floats, Floats]:
    """The single ages, and the q and a at each that give the same survival at every exact age.

    A group's deaths have the density exp(-z u) over the share u of its n years. Each of those years
    therefore has the same shape of density, with z / n in place of z.
    """
    curve = basis.curve
    _check_whole(curve.lower)
    # The curve's last year repeats for ever, so it serves each year of a closed last group.
    last_width = 1 if basis.ages.is_open else np.ceil(basis.ages.width[-1])
    ages, group = AgeGroups(curve.lower, np.append(curve.width[:-1], last_width)).single_years()
    q, a, width = curve.q[0, group], curve.a[0, group], curve.width[group]

    is_split = width > 1
    alive, next_alive = (curve.survivors(ages[is_split] + years)[0] for years in (0, 1))
    q[is_split] = np.nan_to_num(1 - divide(next_alive, alive), nan=1).clip(0, 1)
    a[is_split] = mean_share(tilt(a[is_split] / width[is_split]) / width[is_split])
    return ages, q, a


def _check_whole(ages: Floats) -> None:
    fractional = ages[ages != np.round(ages)]
    if len(fractional):
        raise ValueError(
            f"XTbML has whole ages only, and this table has {listing(fractional)}. Write one at "
            "whole ages that reach past its last: "
            "LifeTable.from_probabilities(1 - table.survival(ages, 1))."
        )
