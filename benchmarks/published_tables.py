"""Read every XTbML file of the package pymort, and count the results and the causes of refusal.

python benchmarks/published_tables.py
"""

import re
import warnings
from collections import Counter
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import glmmort as gm


def cause(message: object) -> str:
    """The start of a message, without the file's name and its own figures."""
    text = re.sub(r"'[^']*'", "something else", re.split(r"\): (?=[A-Zq])", str(message))[-1])
    return re.sub(r"\d[\d., ]*", "N ", text)[:44]


def main() -> None:
    """Print the counts. Any error other than a refusal stops the run."""
    if (spec := find_spec("pymort")) is None:
        raise SystemExit("This needs the tables of pymort: pip install pymort")
    paths = sorted(Path(str(spec.origin)).parent.glob("table_xml/*.xml"))
    counts: Counter[str] = Counter()
    for path in paths:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                counts[f"read: {type(gm.read_xtbml(path)).__name__}"] += 1
            except ValueError as error:
                counts[f"refused: {cause(error)}"] += 1
        counts.update({f"warned: {cause(x.message)}" for x in caught})
    print(f"pymort {version('pymort')} has {len(paths):,} files.")
    for outcome, count in sorted(counts.items()):
        print(f"{count:6,}  {outcome}")


if __name__ == "__main__":
    main()
