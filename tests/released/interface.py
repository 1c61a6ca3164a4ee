"""Describe the public interface. As a script, record that of the installed release.

python tests/released/interface.py COMMIT
"""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import glmmort as gm


def parameters(function):
    """The name, kind and default (None if it is required) of each parameter."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def is_ours(cls):
    return cls.__module__.startswith("glmmort")


def members(cls):
    """The public members that glmmort defines, leaving out those that only statsmodels has."""
    special = ("__len__", "__getitem__")
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_") or name in special)


def describe():
    """Parameters for each callable, and None for each property, by dotted name."""
    found = {}
    public = {name: getattr(gm, name) for name in gm.__all__ if name != "datasets"}
    public |= {f"datasets.{name}": getattr(gm.datasets, name) for name in gm.datasets.__all__}
    for name, value in public.items():
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        found[name] = None if is_warning else parameters(value)
        for member in members(value) if inspect.isclass(value) else ():
            attribute = getattr(value, member)
            found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else None
    return found


def base_classes():
    """For each public class, the public classes of glmmort and others that it extends."""
    classes = {x: getattr(gm, x) for x in gm.__all__ if inspect.isclass(getattr(gm, x))}
    return {
        name: [x.__name__ for x in cls.__mro__[1:-1] if x in classes.values() or not is_ours(x)]
        for name, cls in classes.items()
    }


def options():
    """The keywords, with their defaults, that each model takes beside the shared ones."""
    models = {name: getattr(gm, name) for name in gm.__all__}
    return {
        name: parameters(model._configure)[1:]
        for name, model in models.items()
        if inspect.isclass(model) and issubclass(model, gm.MortalityModel)
    }


def flags():
    usage = subprocess.check_output([sys.executable, "-m", "glmmort", "--help"], text=True)
    return sorted(set(re.findall(r"--[a-z-]+", usage)))


if __name__ == "__main__":
    sections = {"names": describe(), "bases": base_classes(), "options": options()}
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in section.items())
        + "\n}"
        for title, section in sections.items()
    ]
    text = ",\n".join([*blocks, f'"flags": {json.dumps(flags())}'])
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text(f"{{\n{text}\n}}\n")
