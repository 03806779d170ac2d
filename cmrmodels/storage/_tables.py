"""Arrays and DataFrames as JSON, with their dtypes, labels and order of categories. The numbers go in one block."""

import hashlib
import importlib.util
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.storage._values import UnstorableError, read_value, read_zone, write_value, write_zone

Json = dict[str, Any]

_NUMPY = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[(D|s|ms|us|ns)\]")
_MASKED = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)
_ARROW = re.compile(r"(bool|u?int\d+|float|double|string|large_string|date32\[day\]|timestamp\[\w+\])\[pyarrow\]")


class Writer:
    """Describes tables, and gathers the bytes of their arrays in `block`. Equal arrays are stored once."""

    def __init__(self) -> None:
        self.block = bytearray()
        self._offsets: dict[bytes, int] = {}

    def array(self, values: Array) -> Json:
        if not _NUMPY.fullmatch(values.dtype.name):
            raise UnstorableError(f"numbers of the type {values.dtype}")
        content = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
        key = hashlib.sha256(content).digest()
        if key not in self._offsets:
            self._offsets[key] = len(self.block)
            self.block += content
        return {"dtype": values.dtype.name, "shape": list(values.shape), "offset": self._offsets[key]}

    def codes(self, values: Array) -> Json:
        return self.array(values.astype(np.min_scalar_type(-int(values.max(initial=0)) - 1)))

    def column(self, values: pd.Series | pd.Index) -> Json:
        dtype, array = values.dtype, values.array
        if isinstance(dtype, pd.CategoricalDtype):
            levels = {"categories": self.index(dtype.categories), "ordered": bool(dtype.ordered)}
            return {"kind": "category", **levels, "codes": self.codes(array.codes)}
        if isinstance(array, _MASKED):
            numbers = array.to_numpy(dtype.numpy_dtype, na_value=0)
            return {"kind": "masked", "values": self.array(numbers), "missing": self.array(array.isna())}
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = array.tz_convert(None).to_numpy()
            return {"kind": "zoned", "values": self.array(utc), "zone": write_zone(dtype.tz)}
        if isinstance(dtype, pd.PeriodDtype):
            return {"kind": "period", "values": self.array(array.asi8), "frequency": array.freqstr}
        if isinstance(dtype, pd.IntervalDtype):
            ends = {"left": self.column(array.left), "right": self.column(array.right)}
            return {"kind": "interval", **ends, "closed": array.closed}
        if isinstance(dtype, pd.SparseDtype):
            dense = self.column(pd.Series(array.to_dense(), dtype=dtype.subtype))
            return {"kind": "sparse", "values": dense, "fill": write_value(dtype.fill_value)}
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return {"kind": "array", "values": self.array(values.to_numpy())}
        if isinstance(dtype, pd.StringDtype):
            return {"kind": "text", "nullable": dtype.na_value is pd.NA, **self._objects(values)}
        if isinstance(dtype, pd.ArrowDtype) and _ARROW.fullmatch(dtype.name):
            return {"kind": "arrow", "type": str(dtype.pyarrow_dtype), **self._objects(values)}
        if isinstance(dtype, np.dtype):
            return {"kind": "object", **self._objects(values)}
        raise UnstorableError(f"values of the type {dtype}")

    def _objects(self, values: pd.Series | pd.Index) -> Json:
        items = values.to_numpy(object)
        if pd.api.types.infer_dtype(items) != "string":
            # Values of different types can be equal, as 1 and True are, so only text is stored by its distinct values.
            return {"values": [write_value(item) for item in items]}
        codes, distinct = pd.factorize(items)
        blanks = [write_value(item) for item in items[codes < 0]]
        kinds = {str(blank): blank for blank in blanks}
        codes[codes < 0] = [len(distinct) + list(kinds).index(str(blank)) for blank in blanks]
        return {"values": [*map(write_value, distinct), *kinds.values()], "codes": self.codes(codes)}

    def index(self, index: pd.Index) -> Json:
        names = write_value(list(index.names))
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        levels = [self.column(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"names": names, "levels": levels, "multi": isinstance(index, pd.MultiIndex)}

    def frame(self, frame: pd.DataFrame) -> Json:
        values = [self.column(column) for _, column in frame.items()]
        return {"index": self.index(frame.index), "columns": self.index(frame.columns), "values": values}


class Reader:
    def __init__(self, block: bytes) -> None:
        self._block = block

    def array(self, stored: Json) -> Array:
        # The list of types is closed: NumPy must never be asked for objects.
        if not _NUMPY.fullmatch(stored["dtype"]) or min(stored["shape"], default=0) < 0:
            raise ValueError(f"an array is described as {stored}")
        dtype = np.dtype(stored["dtype"])
        values = np.frombuffer(self._block, dtype.newbyteorder("<"), math.prod(stored["shape"]), stored["offset"])
        return values.astype(dtype).reshape(stored["shape"])

    def column(self, stored: Json) -> pd.Series:
        values = self._values(stored)
        # Without the dtype, pandas would turn objects that are all text, or all times, into something else.
        return pd.Series(values, dtype=values.dtype)

    def _values(self, stored: Json) -> Any:
        match stored["kind"]:
            case "array":
                return self.array(stored["values"])
            case "category":
                categories = self.index(stored["categories"])
                return pd.Categorical.from_codes(self.array(stored["codes"]), categories, stored["ordered"])
            case "masked":
                values = self.array(stored["values"])
                return _MASKED[{"b": 0, "i": 1, "u": 1, "f": 2}[values.dtype.kind]](
                    values, self.array(stored["missing"])
                )
            case "zoned":
                return pd.DatetimeIndex(self.array(stored["values"]), tz="UTC").tz_convert(read_zone(stored["zone"]))
            case "period":
                return pd.PeriodIndex.from_ordinals(self.array(stored["values"]), freq=stored["frequency"])
            case "interval":
                ends = self.column(stored["left"]), self.column(stored["right"])
                return pd.arrays.IntervalArray.from_arrays(*ends, closed=stored["closed"])
            case "sparse":
                return pd.arrays.SparseArray(self.column(stored["values"]), fill_value=read_value(stored["fill"]))
            case "object" | "text" | "arrow":
                return _typed(self._objects(stored), stored)
        raise ValueError(f"a column is of the unknown kind {stored['kind']!r}")

    def _objects(self, stored: Json) -> Array:
        values = np.fromiter(map(read_value, stored["values"]), object, len(stored["values"]))
        return values[self.array(stored["codes"])] if "codes" in stored else values

    def index(self, stored: Json) -> pd.Index:
        names = read_value(stored["names"])
        if "range" in stored:
            index = pd.RangeIndex(*stored["range"], name=names[0])
            # Every row has at least one byte in the block, and the columns of a table have as many.
            if len(index) > len(self._block):
                raise ValueError(f"a table claims {len(index):,} rows")
            return index
        levels = [self.column(level) for level in stored["levels"]]
        if stored["multi"]:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], dtype=levels[0].dtype, tupleize_cols=False).rename(names[0])

    def frame(self, stored: Json) -> pd.DataFrame:
        index, columns = self.index(stored["index"]), [self.column(column) for column in stored["values"]]
        if any(len(column) != len(index) for column in columns):
            raise ValueError("the columns of a table differ in length")
        frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
        return frame.set_axis(index).set_axis(self.index(stored["columns"]), axis=1)


def _typed(values: Array, stored: Json) -> Any:
    if stored["kind"] == "text" and stored["nullable"]:
        return pd.array(values, dtype="string")
    if stored["kind"] == "text":
        # Before pandas 3, plain text is a column of objects.
        return pd.array(values, dtype="str") if pd.Series(["text"]).dtype != object else values
    if stored["kind"] == "arrow":
        if importlib.util.find_spec("pyarrow") is None:
            return pd.Series(values).convert_dtypes()
        return pd.array(values, dtype=pd.ArrowDtype(importlib.import_module("pyarrow").type_for_alias(stored["type"])))
    return values
