"""How keys, values and index keys become bytes, for `Store.open_tree` and `Tree.open_index`.

scores = store.open_tree("scores", keys=tuple_of(TEXT, integer()), values=JSON)
scores["Ada", 1815] = {"points": 7}
"""

from ._ordered import BOOL, integer, terminated, tuple_of
from ._plain import BYTES, JSON, TEXT, Codec

__all__ = ["BOOL", "BYTES", "JSON", "TEXT", "Codec", "integer", "terminated", "tuple_of"]
