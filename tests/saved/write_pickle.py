"""Pickle a fit whose formula uses tables and a law, which have no saved form of their own.

python tests/saved/write_pickle.py COMMIT
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import glmmort as gm

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from support import grid  # noqa: E402

if __name__ == "__main__":
    law = gm.Law("gompertz", {"a": 5e-5, "b": 0.1})
    table = law.life_table(55, 100)
    select = gm.SelectTable({x: [x / 1e4] for x in range(60, 65)}, law.q(range(60, 100)))
    paths = gm.LifeTableSample.from_rates(
        np.outer([1, 2], law.hazard(range(60, 99))), range(60, 99)
    )
    formula = (
        "deaths ~ year + I(law.hazard(age).to_numpy() + table.survival(age, 1).to_numpy()"
        " + select.survival(age, 2).to_numpy() + paths[1].survival(age, 3).to_numpy())"
    )
    results = gm.glm(formula, grid()).fit()
    path = HERE / "pickled" / f"{sys.argv[1]}.pickle"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(pickle.dumps(results))
    path.with_suffix(".json").write_text(json.dumps(list(results.fittedvalues)) + "\n")
