"""The birthday by which ages are counted."""

from glmmort._utils.messages import warn

# The key in the ``attrs`` of cells.
AGE_BASIS = "age_basis"
# A population's deaths and exposure are counted between exact ages.
POPULATION_BASIS = "exact"
# How much older than its stated age a life is, on average, when a year of that age starts.
_SHIFTS = {"exact": 0.0, "nearest": 0.0, "last": 0.5, "next": -0.5}
_WORDS = {name: f"age {name} birthday" for name in _SHIFTS} | {"exact": "exact age"}
# Adult mortality rises by about this many per cent with each year of age.
_PERCENT_PER_YEAR = 10


def check_age_basis(ours: str | None, theirs: str | None) -> None:
    """Warn if the data and a reference are known to mean different lives by the same age."""
    if ours not in _SHIFTS or theirs not in _SHIFTS:
        return
    gap = _SHIFTS[theirs] - _SHIFTS[ours]
    if gap == 0:
        return
    years = "half a year" if abs(gap) < 1 else "a year"
    direction, error = ("older", "high") if gap > 0 else ("younger", "low")
    # `tabulate` cannot count by age next birthday.
    remedy = "Use" if theirs == "next" else f"Tabulate with age_basis={theirs!r}, or use"
    warn(
        f"The data is by {_WORDS[ours]} and the reference by {_WORDS[theirs]}. Its lives of "
        f"each age are {years} {direction}, so the expected deaths are about "
        f"{abs(gap) * _PERCENT_PER_YEAR:.0f}% too {error}. {remedy} a table on the data's basis.",
        "age-basis-mismatch",
    )
