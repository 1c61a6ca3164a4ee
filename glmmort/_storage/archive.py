"""Saved state: JSON for plain values and ``.npy`` for arrays, in one zip archive.

No class is pickled. Ours are stored under the names that ``format.py`` gives them.
"""

import io
import json
import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._fit.fitted_model import FittedModel
from glmmort._storage.format import RECORDS, VERSION
from glmmort._storage.migrations import migrate
from glmmort._storage.supplied import FunctionHolder, rebuild, stored_form

_BY_CLASS = {record.cls: record for record in RECORDS}


class UnsavableError(TypeError):
    """A value has no plain form."""


class Archive:
    """Turns plain values and records into bytes, and back."""

    def __init__(self, functions: Mapping[str, Any] | None = None) -> None:
        # Users' functions by name: those supplied for reading, or those met in writing.
        self.functions = dict(functions or {})
        self._arrays: dict[str, Any] = {}
        self._keys: dict[int, str] = {}  # An array that is used again is stored once.

    def write(self, state: Any) -> bytes:
        self._arrays, self._keys = {}, {}
        encoded = self.encode(state)
        text = json.dumps({"version": VERSION, "state": encoded, "arrays": len(self._arrays) + 1})
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer, state=np.frombuffer(text.encode(), dtype=np.uint8), **self._arrays
        )
        return buffer.getvalue()

    def read(self, content: bytes, name: str) -> Any:
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                self._arrays = dict(arrays)
            document = json.loads(self._arrays["state"].tobytes())
            if len(self._arrays) != document.get("arrays", len(self._arrays)):
                raise ValueError("an array is missing")
        except Exception as error:  # The zip reader passes on whatever damaged bytes cause.
            raise ValueError(
                f"{name} is not a saved glmmort result, or is damaged: {error}"
            ) from None
        if document["version"] > VERSION:
            raise ValueError(
                f"These results are in format {document['version']}, and this release of glmmort "
                f"reads up to format {VERSION}. Upgrade glmmort."
            )
        return self.decode(document["state"])

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "iufbU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        tag, content = self._tagged(value)
        return {tag: content}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        """The tag by which `decode` knows a value that JSON lacks, and its content."""
        encode = self.encode
        if type(value) in _BY_CLASS:
            record = _BY_CLASS[type(value)]
            stored = {key: encode(getattr(value, x)) for key, x in record.attributes.items()}
            if record.kind:
                stored["kind"] = record.kind
            return "record", [record.name, stored]
        if isinstance(value, FunctionHolder):
            self.functions[value.name] = value.function
            return "supplied", encode(stored_form(value))
        if isinstance(value, tuple):
            return "tuple", encode(list(value))
        if isinstance(value, dict):
            return "dict", [[encode(key), encode(item)] for key, item in value.items()]
        if isinstance(value, range):
            return "range", [value.start, value.stop, value.step]
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            key = self._keys.setdefault(id(value), f"array{len(self._arrays)}")
            self._arrays[key] = value
            return "array", key
        if isinstance(value, sparse.csr_array):
            return "sparse", encode([value.data, value.indices, value.indptr, list(value.shape)])
        if isinstance(value, pd.Series):
            return "series", [self._column(value), encode(value.index), encode(value.name)]
        if isinstance(value, pd.RangeIndex):
            return "range_index", [value.start, value.stop, value.step, encode(value.name)]
        if isinstance(value, pd.Index):
            levels = [self._column(value.get_level_values(i)) for i in range(value.nlevels)]
            return "index", [levels, encode(list(value.names))]
        if isinstance(value, pd.DataFrame):
            return "frame", [encode(value.to_numpy()), encode(value.index), encode(value.columns)]
        if isinstance(value, pd.Interval):
            return "interval", [encode(value.left), encode(value.right), value.closed]
        if isinstance(value, pd.Timestamp):
            return "timestamp", value.isoformat()
        module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
        name = getattr(value, "__name__", "")
        importable = getattr(sys.modules.get(module or ""), name, None) is value
        if importable and module != "__main__":
            return "function", [module, name]
        raise UnsavableError(f"A {type(value).__name__} cannot be saved.")

    def _column(self, values: Any) -> Any:
        """Numbers and dates as they are, and anything else as codes and labels."""
        if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
            return self.encode(values.to_numpy())
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes, labels = values.array.codes, values.dtype.categories
            ordered = bool(values.dtype.ordered)
        else:
            codes, labels = pd.factorize(values)
            ordered = None  # It tells the reader that the column is not categorical.
        plain = []
        for label in labels.tolist():
            try:
                plain.append(self.encode(label))
            except UnsavableError:
                plain.append(str(label))
        return {"labels": [self.encode(np.asarray(codes)), plain, ordered]}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "record":
            return self._record(*content)
        if tag == "array":
            return self._arrays[content]
        if tag == "supplied":
            kind, name, keywords = self.decode(content)
            return rebuild(kind, name, keywords, self.functions)
        return _READERS[tag](self.decode(content))

    def _record(self, name: str, stored: dict[str, Any]) -> Any:
        (record,) = (x for x in RECORDS if x.name == name and x.kind in (None, stored.get("kind")))
        fields = {
            x: self.decode(stored[key]) for key, x in record.attributes.items() if key in stored
        }
        fields |= {x: self.decode(stored[x]) for x in record.retired.split() if x in stored}
        fields = migrate(record.cls, fields)
        # A fit is completed by its model, which is stored beside it.
        return fields if record.cls is FittedModel else record.cls(**fields)


def _labels(codes: Any, labels: list[Any], ordered: bool | None) -> Any:
    if ordered is not None:
        return pd.Categorical.from_codes(codes, labels, ordered)
    table = np.full(len(labels) + 1, np.nan, dtype=object)
    for place, label in enumerate(labels):
        table[place] = label
    return pd.Series(table[codes]).infer_objects().array


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def _sparse(data: Any, indices: Any, pointers: Any, shape: list[int]) -> sparse.csr_array:
    """SciPy's compiled code trusts a sparse array's indices, so every one is checked first."""
    try:
        matrix = sparse.csr_array((data, indices, pointers), tuple(shape))
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # SciPy omits this for an array with no entries.
            raise ValueError("its rows are out of order")
    except (TypeError, ValueError) as error:
        raise ValueError(f"A sparse array in this saved result is damaged: {error}") from None
    return matrix


def _function(module: str, name: str) -> Any:
    """NotImplemented where it cannot be imported here; the formula reports that if it needs it."""
    try:
        return getattr(import_module("glmmort" if module.startswith("glmmort._") else module), name)
    except (ImportError, AttributeError):
        return NotImplemented


_READERS: dict[str, Any] = {
    "tuple": tuple,
    "dict": dict,
    "range": lambda x: range(*x),
    "range_index": lambda x: pd.RangeIndex(*x[:3], name=x[3]),
    "index": lambda x: _index(*x),
    "series": lambda x: pd.Series(x[0], index=x[1], name=x[2]),
    "frame": lambda x: pd.DataFrame(*x),
    "sparse": lambda x: _sparse(*x),
    "labels": lambda x: _labels(*x),
    "interval": lambda x: pd.Interval(*x),
    "timestamp": pd.Timestamp,
    "function": lambda x: _function(*x),
}
