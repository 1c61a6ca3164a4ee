"""What a model was asked to fit, and the checked rows that result."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmort._cells.checks import Cells, Sieve, numbers
from glmmort._cells.table import Table, given_column
from glmmort._formula.environment import Categories, Environment
from glmmort._formula.parsing import Special, special
from glmmort._formula.reader import Reader
from glmmort._formula.specials import is_axis
from glmmort._support.arrays import Floats


@dataclass(eq=False)
class Recipe:
    """A request, less the data.

    Attributes
    ----------
    formula
        The user's text, or None for a model on arrays, whose terms are column names.
    roles
        The column that holds the exposure, age, period and so on.
    marks
        What the data's other columns say about it, such as that it is graduated.
    """

    formula: str | None
    response: str
    terms: list[tuple[str, ...]]
    roles: dict[str, str]
    missing: str
    marks: list[str] = field(default_factory=list)

    def call(self, code: str) -> Special | None:
        return None if self.formula is None else special(code)

    def split_terms(self) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
        """The terms without, and with, a special factor."""
        ours = [term for term in self.terms if any(self.call(code) for code in term)]
        return [term for term in self.terms if term not in ours], ours


@dataclass(eq=False)
class Sample:
    """All the rows given, and the cells among them that are fitted."""

    table: Table
    cells: Cells

    @property
    def index(self) -> pd.Index:
        return self.table.index if self.cells.kept.all() else self.table.index[self.cells.kept]

    def rows(self) -> Table:
        return self.table if self.cells.kept.all() else self.table.take(self.cells.kept)

    def align(self, values: Any, name: str) -> pd.Series:
        """A column of the fitted rows, from values given for those or for all the rows."""
        if len(values) != len(self.table):
            return given_column(values, self.index, name)
        return given_column(values, self.table.index, name)[self.cells.kept].reset_index(drop=True)

    def fingerprint(self) -> dict[str, str]:
        """Digests that two fits share if they have the same data, in any order."""
        cells = self.cells
        weights = np.ones(len(cells.deaths)) if cells.weights is None else cells.weights
        return {
            "deaths": _digest(cells.deaths),
            "exposure": _digest(cells.deaths, cells.exposure),
            "weights": _digest(cells.deaths, weights),
        }


def _digest(*columns: Floats) -> str:
    ordered = np.stack(columns)[:, np.lexsort(columns)] + 0.0
    return hashlib.sha256(ordered.astype("<f8").tobytes()).hexdigest()


def sift(
    table: Table,
    recipe: Recipe,
    environment: Environment,
    needed: tuple[str, ...],
    exclude: Callable[[Sieve, Reader], None],
) -> tuple[Sample, Reader]:
    """Check the rows and leave out the unusable ones. ``needed`` lists roles the model uses."""
    if not len(table):
        raise ValueError("The model needs rows to fit, but the data (or its subset) has none.")
    reader, sieve = Reader(table, environment), Sieve(table, recipe.missing == "raise")
    counts: dict[str, Floats] = {}
    for role in ("deaths", "exposure", "offset", "weights"):
        name = recipe.response if role == "deaths" else recipe.roles.get(role)
        if name is not None:
            values = environment.evaluate(name, table)
            if isinstance(values, Categories) or np.shape(values) != (len(table),):
                raise ValueError(f"{name} must give one number for each row.")
            counts[role] = numbers(values, name, table, signed=role == "offset")
            sieve.missing(np.isnan(counts[role]), name)
    axes = [recipe.roles[role] for role in needed if role != "population"]
    plain = [recipe.roles[role] for role in needed if role == "population"]
    for code in dict.fromkeys(code for term in recipe.terms for code in term):
        call = recipe.call(code)
        for source in [code] if call is None else call.inputs():
            timed = source in (recipe.roles.get("age"), recipe.roles.get("period"))
            (axes if call and (timed or is_axis(reader, source)) else plain).append(source)
    for code in axes:
        sieve.missing(np.isnan(reader.bounds(code)[0]), code)
    for code in plain:
        sieve.missing(reader.missing(code), code)

    deaths, offset = counts["deaths"], counts.get("offset")
    exposure = counts.get("exposure", np.ones(len(table)))
    sieve.unexposed(deaths, exposure, recipe.roles.get("exposure", "exposure"))
    if "weights" in counts:
        sieve.drop(counts["weights"] == 0, "zero weight")
    if sieve.kept.any():
        exclude(sieve, reader)
    cells = sieve.cells(deaths, exposure, offset, counts.get("weights"))
    offset = cells.offset
    if offset is not None and offset.any() and np.allclose(offset, np.log(cells.exposure)):
        raise ValueError(
            "The offset is the log of the exposure, which the model adds itself, so it would "
            "count twice. Leave out offset=, or pass exposure=None."
        )
    return Sample(table, cells), reader.take(cells.kept)
