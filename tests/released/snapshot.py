"""Record the outputs of a release, and compare the installed code with them.

With the release installed, ``record`` once for each of several kinds of processor, and ``freeze``
what the records agree on:

    OPENBLAS_CORETYPE=Haswell python tests/released/snapshot.py record haswell.xz
    OPENBLAS_CORETYPE=Sandybridge python tests/released/snapshot.py record sandybridge.xz
    python tests/released/snapshot.py freeze tests/released/COMMIT.xz haswell.xz sandybridge.xz

A record has more numbers than the frozen file, and also those that depend on the processor. On the
machine that made it, ``compare RECORD -k WORD ...`` is therefore the stricter check.
"""

import argparse
import json
import lzma
import re
import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1]))

from released import outputs
from released.scripts import NAMES, SCRIPTS, UNSETTLED

# How many of an array's numbers a record keeps, and how many the frozen file does.
RECORDED, FROZEN = 300, 24
# An output is frozen if the processors agree ten times more closely than the test requires.
REPRODUCIBLE = outputs.RTOL / 10
# These can agree on several processors by chance: the path of a search, and draws of parameters,
# whose pivoted Cholesky factor changes with a tie.
SEARCH_PATH = "fit_history"
PARAMETER_DRAWS = re.compile(r"simulate\(.*uncertainty=")
PYTHON_ERROR = re.compile(r"AttributeError|NameError|TypeError: \S+\(\) missing")


def read(path):
    return json.loads(lzma.decompress(Path(path).read_bytes()))


def write(path, content, preset):
    text = json.dumps(content, separators=(",", ":"))
    Path(path).write_bytes(lzma.compress(text.encode(), preset=preset))


def differences(snapshot, case):
    from released import corrections  # It needs today's code, and a release records without it.

    with corrections.uncorrected_aic():
        found = outputs.run(SCRIPTS[case], NAMES)
    recorded = corrections.still_held(case, snapshot["cases"][case])
    return outputs.differences(recorded, corrections.still_held(case, found), snapshot["most"])


def chosen(cases, words):
    return [case for case in cases if not words or any(word in case for word in words)]


def record(path, words):
    """Run the chosen scripts. An existing record keeps its other cases."""
    content = read(path) if Path(path).exists() else {"most": RECORDED, "cases": {}, "short": {}}
    for case in chosen(SCRIPTS, words):
        start = time.process_time()
        add_case(content, case, outputs.run(SCRIPTS[case], NAMES))
        print(f"{case}: {time.process_time() - start:.1f} s", flush=True)
    write(path, content, preset=0)


def add_case(content, case, found):
    found = {source: applicable(parts) for source, parts in found.items()}
    content["cases"][case] = outputs.condense(found, RECORDED)
    content["short"][case] = outputs.condense(found, FROZEN)


def applicable(parts):
    """Leave out Python's own complaints, where a shared script asks what an object lacks."""
    return {
        name: part
        for name, part in parts.items()
        if not (isinstance(part, str) and PYTHON_ERROR.match(part))
    }


def freeze(path, records):
    first, *others = map(read, records)
    cases, left_out = {}, 0
    for case in first["cases"]:
        if case in UNSETTLED.split():
            continue
        cases[case] = {}
        for source, parts in first["cases"][case].items():
            repeats = [other["cases"][case][source] for other in others]
            stable = [name for name in parts if is_reproduced(name, parts, repeats)]
            stable = [name for name in stable if not is_by_chance(source, name, parts[name])]
            cases[case][source] = {name: first["short"][case][source][name] for name in stable}
            left_out += len(parts) - len(stable)
    write(path, {"most": FROZEN, "cases": cases}, preset=9)
    kept = sum(len(parts) for case in cases.values() for parts in case.values())
    print(f"Kept {kept} outputs, and left out {left_out}.")


def is_reproduced(name, parts, repeats):
    part = parts[name]
    if isinstance(part, str):
        return all(repeat.get(name) == part for repeat in repeats)
    if is_rounding_error(part):
        return False
    return not any(outputs.difference(part, x.get(name), REPRODUCIBLE) for x in repeats)


def is_by_chance(source, name, part):
    are_draws = PARAMETER_DRAWS.search(source) and not isinstance(part, str)
    return are_draws or name.startswith(SEARCH_PATH)


def is_rounding_error(numbers):
    """Whether all are as small as rounding error, on which processors can agree by chance."""
    return 0 < np.nanmax(np.abs(numbers), initial=0) < 1e-11


def compare(path, words):
    snapshot, failed = read(path), []
    cases = chosen(snapshot["cases"], words)
    for case in cases:
        lines = differences(snapshot, case)
        if lines:
            failed.append(case)
            print(f"== {case}: {len(lines)} differences", *lines[:12], sep="\n", flush=True)
    print(f"{len(failed)} of {len(cases)} cases differ.", *failed)
    return bool(failed) or not cases


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "freeze", "compare"])
    parser.add_argument("path")
    parser.add_argument("records", nargs="*")
    parser.add_argument("-k", nargs="+", help="only the cases whose names hold one of these words")
    given = parser.parse_args()
    if given.action == "record":
        record(given.path, given.k)
    elif given.action == "freeze":
        freeze(given.path, given.records)
    else:
        sys.exit(compare(given.path, given.k))
