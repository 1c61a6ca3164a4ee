"""The predictor on past or future rows, as a linear function of the indices."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._cells.checks import numbers
from glmmort._cells.table import Table
from glmmort._covariance.estimate import Estimate
from glmmort._forecast.tracks import Track
from glmmort._formula.reader import Reader
from glmmort._formula.variables import flatten
from glmmort._support.arrays import Floats
from glmmort._terms.boundary import Boundary
from glmmort._terms.terms import levels_of


class Rows:
    """Works out once which index values each row of a table depends on."""

    def __init__(self, model: Any, tracks: list[Track], table: Table) -> None:
        predictor, reader = model._predictor, Reader(table, model._environment)
        timed = {track.part for track in tracks}
        self._numbers = [i for i in range(len(predictor.parts)) if i not in timed]
        self._static = replace(predictor, parts=[predictor.parts[i] for i in self._numbers]).apply(
            reader
        )
        self._unknown = self._static.missing | self._static.unseen
        offset = model._recipe.roles.get("offset")
        self._offset = numbers(table.columns[offset], offset, table, True) if offset else 0.0
        self._size, self._terms = tracks[-1].stop, []
        for track in tracks:
            part, clock = predictor.parts[track.part], track.clock
            times = reader.bounds(model._outline.period if clock.role == "period" else clock.code)[
                0
            ]
            place = track.place(times - reader.bounds(clock.other)[0] if clock.other else times)
            groups = flatten(track.others, [x.locate(reader) for x in track.others], len(table))
            series = np.minimum(np.searchsorted(track.groups, groups), len(track.groups) - 1)
            weight = (track.groups[series] == groups) * np.prod(part.columns(reader), axis=0)
            self._unknown = self._unknown | ((place < 0) & (weight != 0))
            loading = None
            if part.kind == "bilinear":
                alone = replace(
                    part,
                    kind="factor",
                    effects=[part.effects[part.effects.index(track.effect) - 1]],
                )
                loading = levels_of(
                    replace(predictor, parts=[alone]).apply(reader).design.terms[0]
                )[0]
            slots = track.start + series * len(track.times) + np.maximum(place, 0)
            self._terms.append((slots, weight, loading))

    def linear(self, estimate: Estimate) -> tuple[Floats, sparse.csr_array]:
        """``static`` and ``loads`` such that the predictor is ``static + loads @ values``."""
        design, params = self._static.design, estimate.known()
        static = design.value(params) + self._offset
        params[estimate.choice.pinned] = np.nan  # A loading that the data do not determine.
        loads = np.column_stack(
            [
                weight if loading is None else weight * loading.rows(params)
                for _, weight, loading in self._terms
            ]
        )
        static[self._unknown | np.isnan(loads).any(axis=1)] = np.nan
        empty = estimate.boundary.empty
        own = Boundary(
            {i: empty[number] for i, number in enumerate(self._numbers) if number in empty}
        )
        zero = own.rows(design) & ~self._unknown
        static[zero] = -np.inf
        loads[~np.isfinite(static)] = 0
        slots = np.column_stack([slots for slots, _, _ in self._terms])
        pointers = np.arange(0, loads.size + 1, loads.shape[1])
        matrix = sparse.csr_array(
            (loads.ravel(), slots.ravel(), pointers), (len(static), self._size)
        )
        matrix.eliminate_zeros()
        return static, matrix
