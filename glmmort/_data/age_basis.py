"""The birthday by which ages are counted."""

from glmmort._utils.messages import warn

# The key in the ``attrs`` of cells.
AGE_BASIS = "age_basis"
# How much older than its stated age a life is, on average, when a year of that age starts.
_SHIFTS = {"exact": 0.0, "nearest": 0.0, "last": 0.5, "next": -0.5}
_WORDS = {name: f"age {name} birthday" for name in _SHIFTS} | {"exact": "exact age"}


def check_age_basis(ours: str | None, theirs: str | None) -> None:
    """Warn if the data and a reference are known to mean different lives by the same age."""
    if ours in _SHIFTS and theirs in _SHIFTS and (gap := _SHIFTS[theirs] - _SHIFTS[ours]):
        wanted = f"Tabulate with age_basis={theirs!r}, or use" if theirs != "next" else "Use"
        warn(
            f"The data is by {_WORDS[ours]} and the reference by {_WORDS[theirs]}. Its lives of "
            f"each age are {'half a year' if abs(gap) < 1 else 'a year'} "
            f"{'older' if gap > 0 else 'younger'}, so the expected deaths are about "
            f"{abs(gap) * 10:.0f}% too {'high' if gap > 0 else 'low'}. {wanted} a table on the "
            "data's basis.",
            "age-basis-mismatch",
        )
