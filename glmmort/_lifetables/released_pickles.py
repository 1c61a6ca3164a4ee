"""The module and class names under which the first release pickled its tables."""

import sys
from types import ModuleType

from glmmort._data.age_groups import AgeGroups
from glmmort._lifetables.basis import MortalityBasis
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.select_table import SelectTable
from glmmort._lifetables.survival import SurvivalCurve

# A pickled fit holds any table that its formula uses as a plain pickle, under these names.
_PICKLED_TABLES: dict[str, dict[str, type]] = {
    "ages": {"Ages": AgeGroups},
    "basis": {"Basis": MortalityBasis},
    "curve": {"Curve": SurvivalCurve},
    "life": {"LifeTable": LifeTable},
    "sample": {"LifeTableSample": LifeTableSample},
    "select": {"SelectTable": SelectTable},
}
for _name, _classes in _PICKLED_TABLES.items():
    sys.modules[f"glmmort._tables.{_name}"] = _module = ModuleType(f"glmmort._tables.{_name}")
    vars(_module).update(_classes)
