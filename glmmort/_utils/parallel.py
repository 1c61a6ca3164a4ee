"""Parallel work: tasks through joblib, their seeds, and one BLAS thread for each."""

import functools
import math
import multiprocessing
import os
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.util import Finalize
from time import monotonic
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

Task: TypeAlias = Callable[[Any], Any]
FileTimes: TypeAlias = dict[str, int]

# Work of fewer seconds stays in this process: its first items are too few to foresee the rest.
_SHORTEST_SHARED = 0.2
# A worker takes about two seconds to import the package, and two workers save half of the time, so
# they gain only on work of twice as long.
_WORTH_STARTING = 4.0
# joblib ends a worker that has been idle for this many seconds.
_IDLE_SECONDS = 300
# A batch pays once for sending the task. With this many, the workers still finish close together.
_BATCHES_PER_WORKER = 16

_lock = threading.Lock()
_users = 0
_limit: Any = None


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread; the last caller to leave restores the user's setting."""
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()


Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def spawn(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """One independent stream for each task."""
    entropy = np.random.default_rng(seed).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


def run_all(
    task: Task, items: Sequence[Any], n_jobs: int | None, progress: bool, title: str
) -> list[Any]:
    """``task`` of each item, in order. A progress bar appears once the work has taken a while."""
    from joblib import effective_n_jobs

    if _has_chosen_backend():
        pending = _in_workers(task, items, n_jobs)
    elif effective_n_jobs(n_jobs) > 1:
        pending = _here_then_in_workers(task, items, n_jobs)
    else:
        pending = (task(item) for item in items)

    # In a notebook with no widgets, tqdm's automatic choice warns before it gives a bar of text.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
    with one_thread():
        return list(tqdm(pending, total=len(items), desc=title, delay=2, disable=not progress))


def _has_chosen_backend() -> bool:
    """Whether ``parallel_config``, or an outer parallel call, has set joblib's backend."""
    from joblib.parallel import LokyBackend, get_active_backend

    # joblib follows a preference for threads only if no backend was chosen.
    usual, _ = get_active_backend()
    preferred, _ = get_active_backend(prefer="threads")
    return not isinstance(usual, LokyBackend) or isinstance(preferred, LokyBackend)


@dataclass
class _RecentWork:
    """The seconds of the calls that one start of the workers could have served.

    Many short calls in a row are worth that start, as one long call is.
    """

    seconds: float = 0.0
    ended: float = -math.inf
    files: FileTimes | None = None


_recent = _RecentWork()


def _here_then_in_workers(task: Task, items: Sequence[Any], n_jobs: int | None) -> Iterator[Any]:
    """Begin in this process, and hand over the rest once it is seen to be worth it."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    _check_can_be_sent(task, items)
    began, files = monotonic(), _user_files()
    if began - _recent.ended > _IDLE_SECONDS or files != _recent.files:
        _recent.seconds, _recent.files = 0.0, files

    done = 0
    while done < len(items) and not _is_worth_sharing(monotonic() - began, done, len(items)):
        yield task(items[done])
        done += 1
    try:
        # Arrays are copied to the workers, because joblib's shared ones are read-only.
        for outcome in _in_workers(task, items[done:], n_jobs, max_nbytes=None):
            yield outcome
            done += 1
    except TerminatedWorkerError:
        raise
    except Exception:
        # joblib raises whichever error comes first in time. Going on here raises that of the first
        # item, as one process would, or finishes work that the workers could not import.
        pass
    yield from (task(item) for item in items[done:])
    _recent.ended = monotonic()
    _recent.seconds += _recent.ended - began


def _is_worth_sharing(seconds: float, done: int, total: int) -> bool:
    """Whether to send the remaining items to workers, when ``done`` items took these seconds."""
    remaining = total - done
    if done == 0 or remaining < 2 or seconds < _SHORTEST_SHARED:
        return False
    seconds_to_come = seconds * remaining / done
    return _recent.seconds + seconds_to_come >= _WORTH_STARTING


def _check_can_be_sent(task: Task, items: Sequence[Any]) -> None:
    """Refuse at once, so that whether a call fails does not depend on how long it takes."""
    from joblib.externals.loky.backend.reduction import dumps

    try:
        dumps((task, items))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"This work cannot be sent to another process ({error}), perhaps because of a function "
            "in the formula. Use n_jobs=1, or define the function in a module and import it."
        ) from error


def _in_workers(
    task: Task, items: Sequence[Any], n_jobs: int | None, **options: Any
) -> Iterator[Any]:
    """The outcomes in order, from joblib's current backend."""
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import LokyBackend, get_active_backend

    if len(items) == 0:
        return
    backend, _ = get_active_backend()
    if isinstance(backend, LokyBackend):
        options |= _worker_options() | backend.backend_kwargs
        _end_workers_with(os.getpid())
    streams = getattr(backend, "supports_return_generator", False)
    runner = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list", **options)
    size = math.ceil(len(items) / (_BATCHES_PER_WORKER * effective_n_jobs(n_jobs)))
    batches = (items[start : start + size] for start in range(0, len(items), size))
    for outcomes in runner(delayed(_run_batch)(task, batch) for batch in batches):
        yield from outcomes


def _run_batch(task: Task, batch: Sequence[Any]) -> list[Any]:
    with one_thread():
        return [task(item) for item in batch]


def _worker_options() -> dict[str, Any]:
    """Options under which joblib replaces its workers once a module of the user's is edited.

    A worker keeps the modules that it has imported, even after the user reloads them here. But
    joblib reuses workers only if their initializer's arguments are the same. So those arguments
    are the times of the user's files, and the initializer, ``len``, has nothing to do.
    """
    return {"initializer": len, "initargs": (_user_files(),)}


@functools.cache
def _end_workers_with(process_id: int) -> None:
    """A process that ``multiprocessing`` started would wait for its idle workers as it ends."""
    from joblib.externals.loky import get_reusable_executor

    def end_workers() -> None:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)

    if multiprocessing.parent_process() is not None:
        # The priority puts this before the closing of the workers' queues.
        Finalize(None, end_workers, exitpriority=100)


def _user_files() -> FileTimes:
    """When each imported module was last changed, but for Python's own and installed ones."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    installed = tuple(folder + os.sep for folder in folders)
    times = {}
    for module in list(sys.modules.values()):
        # Asking a lazy module for an attribute in the usual way would import it.
        with suppress(AttributeError, KeyError, OSError):
            path = object.__getattribute__(module, "__dict__")["__file__"]
            if not path.startswith(installed):
                times[path] = os.stat(path).st_mtime_ns
    return times


def failure_reasons(labels: Iterable[Any], outcomes: list[Any]) -> pd.Series:
    """By label, the outcomes that are text: the reasons that tasks give in place of a result."""
    pairs = zip(labels, outcomes, strict=True)
    return pd.Series({label: x for label, x in pairs if isinstance(x, str)}, dtype=object)
