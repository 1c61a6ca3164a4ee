"""Every call that a release accepted is still accepted, with the same meaning."""

import json
from pathlib import Path

import pytest
from released import interface

RELEASES = sorted(Path(interface.__file__).parent.glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that suited the old parameters could fail or change."""
    if old is None or new is None:
        return [] if old is new else ["changed between a property and a method"]
    now = {name: (kind, default) for name, kind, default in new}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            found += [] if any(x[1] == kind for x in new) else [f"lost *{name}"]
        elif name not in now:
            found.append(f"lost {name}")
        elif kind in POSITIONAL and new[place : place + 1] != [[name, kind, now[name][1]]]:
            found.append(f"moved {name}")
        elif default is not None and now[name][1] != default:
            found.append(f"changed the default of {name}")
    known = {name for name, _, _ in old}
    required = (x for x, kind, default in new if default is None and not kind.startswith("VAR"))
    return found + [f"requires {name}" for name in required if name not in known]


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_there_is_a_release_to_hold():
    assert {"a60be45", "1f1b470"} <= {path.stem for path in RELEASES}


@pytest.mark.parametrize(
    ("section", "read"), [("names", interface.describe), ("options", interface.options)]
)
def test_signatures_are_kept(released, section, read):
    now = read()
    assert not set(released[section]) - set(now)
    found = {name: breaks(old, now[name]) for name, old in released[section].items()}
    assert not {name: faults for name, faults in found.items() if faults}


@pytest.mark.slow
def test_base_classes_and_flags_are_kept(released):
    now = interface.base_classes()
    assert not {x for x, bases in released["bases"].items() if not set(bases) <= set(now[x])}
    assert set(released["flags"]) <= set(interface.flags())


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a, b=1, c=2: None, None),
        (lambda a, *, b=1, c=2: None, "moved b"),
        (lambda a, z=0, b=1, *, c=2: None, "moved b"),
        (lambda a, b=1: None, "lost c"),
        (lambda a, b=5, *, c=2: None, "changed the default of b"),
        (lambda a, b=1, *, c=2, d: None, "requires d"),
    ],
)
def test_the_comparison_sees_each_kind_of_break(new, fault):
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    assert breaks(old, interface.parameters(new)) == ([fault] if fault else [])
