"""Independent tasks through joblib, with seeds that do not depend on who runs them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from glmmort._support.threads import one_thread

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def spawn(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """One independent stream for each task."""
    entropy = np.random.default_rng(seed).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


def run_all(
    task: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None, progress: bool, title: str
) -> list[Any]:
    """``task`` of each item, in order. A progress bar appears once the work has taken a while."""
    from joblib import Parallel, delayed, effective_n_jobs
    from tqdm.auto import tqdm

    workers = effective_n_jobs(n_jobs)
    size = -(-len(items) // (100 if workers == 1 else 8 * workers))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    outcomes: list[Any] = []
    with one_thread(), tqdm(total=len(items), desc=title, delay=2, disable=not progress) as bar:
        runner = Parallel(n_jobs=n_jobs, return_as="generator")
        for done in runner(delayed(_run_batch)(task, batch) for batch in batches):
            outcomes += done
            bar.update(len(done))
    return outcomes


def _run_batch(task: Callable[[Any], Any], batch: Sequence[Any]) -> list[Any]:
    with one_thread():
        return [task(item) for item in batch]
