"""The estimators users see, each a declaration on the engine, and their results."""

from glmmort._models.age_polynomials import CBD, Plat
from glmmort._models.apc import APC
from glmmort._models.apc_results import APCResults
from glmmort._models.base import MortalityModel
from glmmort._models.glm import MortalityGLM, glm
from glmmort._models.groups import fit_by
from glmmort._models.lee_carter import LeeCarter
from glmmort._models.li_lee import LiLee, LiLeeResults
from glmmort._models.renshaw_haberman import RenshawHaberman
from glmmort._models.results import MortalityResults
from glmmort._models.selection import ReducedSelect, SelectLeeCarter
from glmmort._models.storage import load

__all__ = [
    "APC",
    "CBD",
    "APCResults",
    "LeeCarter",
    "LiLee",
    "LiLeeResults",
    "MortalityGLM",
    "MortalityModel",
    "MortalityResults",
    "Plat",
    "ReducedSelect",
    "RenshawHaberman",
    "SelectLeeCarter",
    "fit_by",
    "glm",
    "load",
]
