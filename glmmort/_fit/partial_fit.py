"""A fit without some of its terms, which predicts as any other fit does."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import null_space

from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import NULL_MOVEMENT
from glmmort._formula.predictor import LinearSpec, Predictor, TermSpec
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing


@dataclass(eq=False, kw_only=True)
class PartialFit(FittedModel):
    """The ``source`` with the terms of the parameters at ``excluded`` taken as zero.

    It has the same parameters and covariance, and is for predictions alone.
    """

    source: FittedModel
    excluded: Ints

    @property
    def whole(self) -> FittedModel:
        return self.source

    def partial_estimate(self, estimate: Estimate) -> Estimate:
        """Any estimate of the whole fit's parameters, as one for the terms that are left."""
        return _partial_estimate(self.source.setup.predictor, estimate, self.excluded)


def without_terms(fit: FittedModel, names: Collection[str], as_ratio: bool = False) -> PartialFit:
    """The fit without the terms that have these names, and ``as_ratio`` without its reference.

    A product goes if either of its sides is named.
    """
    setup, predictor = fit.setup, fit.setup.predictor
    excluded = np.concatenate([np.zeros(0, np.intp), *(_positions(predictor, x) for x in names)])
    kept = [_kept_part(term, excluded) for term in predictor.terms]
    rest = replace(predictor, terms=[term for term in kept if term is not None])

    partial = replace(setup, predictor=rest, reference=None if as_ratio else setup.reference)
    partial.grid, partial.inputs = setup.grid, setup.columns_in(partial.codes)
    same = {field.name: getattr(fit, field.name) for field in fields(FittedModel)}
    same |= {"setup": partial, "estimate": _partial_estimate(predictor, fit.estimate, excluded)}
    return PartialFit(**same, source=fit, excluded=excluded)


def _positions(predictor: Predictor, name: str) -> Ints:
    """The parameters of an effect, or of a product that is named as "beta kappa" is."""
    for product in predictor.products:
        if name in (product.name, product.term.label):
            return np.concatenate([effect.positions for effect in product.term.effects])
    if name not in predictor.blocks:
        raise ValueError(
            f"The model has no term {name!r} to exclude; it has {listing(predictor.blocks, 20)}."
        )
    for product in predictor.products:
        if name in (product.loading.name, product.indices.name):
            return np.append(product.loading.positions, product.indices.positions)
    return predictor.blocks[name]


def _kept_part(term: TermSpec, excluded: Ints) -> TermSpec | None:
    """What is left of a term: some of its numeric columns, or some ranks of its product."""
    if isinstance(term, LinearSpec):
        part = term.part(np.setdiff1d(term.positions, excluded))
        return part if part.numbers else None
    effects = [x for x in term.effects if not np.isin(x.positions, excluded).any()]
    return replace(term, effects=effects) if effects else None


def _partial_estimate(predictor: Predictor, estimate: Estimate, excluded: Ints) -> Estimate:
    """The estimate with its levels that have no deaths numbered by the terms that are left."""
    empty, place = {}, 0
    for number, term in enumerate(predictor.terms):
        part = _kept_part(term, excluded)
        if part is None:
            continue
        levels = estimate.zero_levels.empty.get(number)
        if levels is not None and isinstance(term, LinearSpec) and isinstance(part, LinearSpec):
            empty[place] = np.flatnonzero(np.isin(part.positions, term.positions[levels]))
        elif levels is not None and part.effects[0] is term.effects[0]:
            empty[place] = levels
        place += 1
    applied = replace(estimate.applied, null=_null_space_apart(estimate.applied.null, excluded))
    return replace(estimate, applied=applied, zero_levels=ZeroDeathLevels(empty))


def _null_space_apart(null: Floats, excluded: Ints) -> Floats:
    """The directions of a null space that leave the excluded parameters where they are.

    Along the others the terms trade with one another, and the identifying constraints say how much
    belongs to the excluded ones.
    """
    if not null.size or not len(excluded):
        return null
    moves = np.where(np.abs(null[excluded]) > NULL_MOVEMENT, null[excluded], 0)
    return null @ null_space(moves, rcond=NULL_MOVEMENT)
