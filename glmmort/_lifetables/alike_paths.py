"""Groups of paths whose select tables can be built together.

A probability that is missing, 0 or 1 decides where a table ends and how it is closed. Paths that
agree in those cells take the same steps, so one array serves them. Most samples are one group.
"""

import numpy as np

from glmmort._utils.arrays import Floats


def alike_paths(q: Floats) -> list[list[int]]:
    """The paths of each group, beginning with that of the first path. Paths go down ``q``."""
    patterns = np.stack([np.isnan(q), q == 0, q == 1], axis=1)
    groups: dict[bytes, list[int]] = {}
    for path, pattern in enumerate(patterns):
        groups.setdefault(pattern.tobytes(), []).append(path)
    return list(groups.values())


def joined(parts: list[Floats], groups: list[list[int]]) -> Floats:
    """The groups' arrays as one, with its paths in their original order."""
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(
            "The paths' tables end at different ages, because the oldest rates are too "
            "uncertain. Leave out closure= and give a term, or fit with smooth=True."
        )
    path_count = sum(len(paths) for paths in groups)
    whole = np.empty((path_count, *parts[0].shape[1:]))
    for part, paths in zip(parts, groups, strict=True):
        whole[paths] = part
    return whole
