"""The distribution of the vector in which a forecast's predictor is linear."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._engine.matrix_roots import CovarianceRoot
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory


class ErrorSource(NamedTuple):
    """One cause of error, such as the period indices' shocks or the estimation of the parameters.

    It adds ``loadings @ root @ z`` to the vector from ``start`` on, where z is standard normal.

    Attributes
    ----------
    loadings
        None stands for the identity matrix.
    df
        The degrees of freedom of an estimated variance, which make z a multivariate t.
    is_sampling
        Whether it is an error of estimation, which more deaths would make smaller.
    """

    root: CovarianceRoot
    start: int = 0
    loadings: sparse.csr_array | None = None
    df: float = np.inf
    is_sampling: bool = False

    @property
    def span(self) -> slice:
        """The part of the vector that it moves."""
        size = self.root.size if self.loadings is None else self.loadings.shape[0]
        return slice(self.start, self.start + size)

    def moved(self, places: int) -> "ErrorSource":
        """The source when its vector comes after so many other places."""
        return self._replace(start=self.start + places)

    def with_response(self, response: sparse.csr_array) -> "ErrorSource":
        """The source when its vector comes after another, which has these slopes by it."""
        span = self.span
        loadings = sparse.eye_array(self.root.size) if self.loadings is None else self.loadings
        untouched = sparse.csr_array((span.start, self.root.size))
        longer = sparse.vstack([response[:, span] @ loadings, untouched, loadings])
        return ErrorSource(self.root, 0, sparse.csr_array(longer), self.df, self.is_sampling)

    def errors(self, normal: Floats) -> Floats:
        """Its errors in the `span`, for draws of z that run down."""
        errors = self.root.times(normal)
        return errors if self.loadings is None else (self.loadings @ errors.T).T

    def variances(self, slopes: sparse.csr_array) -> Floats:
        """Its part of the squared scale of each row of slopes by the whole vector."""
        span = self.span
        own = slopes if span == slice(0, slopes.shape[1]) else slopes[:, span]
        return self.root.variances(own if self.loadings is None else own @ self.loadings)


@dataclass(eq=False)
class Distribution:
    """The vector is its ``mean`` plus the errors from some independent ``sources``."""

    mean: Floats
    sources: list[ErrorSource] = field(default_factory=list)

    def append(self, other: "Distribution", response: sparse.csr_array | None = None) -> None:
        """Lengthen the vector by another.

        The two are independent, unless the other's errors of estimation move this one. The
        ``response`` then has the slopes of this vector (down) by the other (across).
        """
        for source in other.sources:
            if response is not None and source.is_sampling:
                self.sources.append(source.with_response(response))
            else:
                self.sources.append(source.moved(len(self.mean)))
        self.mean = np.append(self.mean, other.mean)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulated paths down, and the vector across."""
        check_memory(count * len(self.mean), "Use a smaller n, or fewer steps.")
        edges = np.cumsum([0, *(source.root.width for source in self.sources)])
        normal = rng.standard_normal((count, edges[-1]))
        paths = np.tile(self.mean, (count, 1))
        for source, (first, last) in zip(self.sources, pairwise(edges), strict=True):
            own = normal[:, first:last]
            if np.isfinite(source.df):
                own *= np.sqrt(source.df / rng.chisquare(source.df, (count, 1)))
            paths[:, source.span] += source.errors(own)
        return paths

    def t_approximation(
        self, slopes: sparse.csr_array, known_variances: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The scale and the degrees of freedom of each row's value, with any further variance.

        For parts v of the squared scale, each on f degrees of freedom, Satterthwaite's formula
        gives the whole (sum of v)^2 / (sum of v^2 / f).
        """
        total, denominator = np.zeros((2, slopes.shape[0]))
        for source in self.sources:
            part = source.variances(slopes)
            total += part
            if np.isfinite(source.df):
                denominator += part**2 / source.df
        total += known_variances
        df = np.divide(
            total**2, denominator, out=np.full(len(total), np.inf), where=denominator > 0
        )
        return np.sqrt(total), df

    def variances(self, slopes: sparse.csr_array, *, sampling: bool) -> Floats:
        """Each row's squared scale from the errors of estimation, or else from all the others."""
        parts = [x.variances(slopes) for x in self.sources if x.is_sampling == sampling]
        return sum(parts, np.zeros(slopes.shape[0]))

    def stored(self) -> list[tuple[Any, ...]]:
        """The sources as plain values."""
        return [(tuple(source.root), *source[1:]) for source in self.sources]

    @classmethod
    def restored(cls, mean: Floats, parts: dict[str, Any]) -> "Distribution":
        """From the ``parts`` of a saved forecast."""
        if "sources" not in parts:
            return cls(mean, _sources_of_one_root(parts))
        sources = [ErrorSource(CovarianceRoot(*root), *rest) for root, *rest in parts["sources"]]
        return cls(mean, sources)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sources" not in state:
            state["sources"] = _sources_of_one_root(state)
            state = {
                key: x for key, x in state.items() if key not in ("root", "blocks", "sampling")
            }
        vars(self).update(state)


def _sources_of_one_root(stored: dict[str, Any]) -> list[ErrorSource]:
    """Earlier releases held one ``root``, and listed its runs of columns that were not plain."""
    root, sampling = stored["root"], stored.get("sampling", [])
    df = {(first, last): df for first, last, df in stored.get("blocks", [])}
    edges = {0, root.shape[1], *(edge for run in [*df, *sampling] for edge in run)}
    return [
        ErrorSource(
            CovarianceRoot(root[:, slice(*run)]),
            df=df.get(run, np.inf),
            is_sampling=run in sampling,
        )
        for run in pairwise(sorted(edges))
    ]
