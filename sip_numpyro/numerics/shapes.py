"""Names for the shapes that recur.

In annotations, K counts the slots for components, D the coordinates of a location, and G and d the groups of
a block-diagonal covariance and the columns of one group. Rows come in blocks of ``length``.
"""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, Key

Scalar: TypeAlias = Float[Array, ""]
Index: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
RandomKey: TypeAlias = Key[Array, ""]

PerSlot: TypeAlias = Float[Array, " K"]
SlotMask: TypeAlias = Bool[Array, " K"]
Location: TypeAlias = Float[Array, " D"]

Matrix: TypeAlias = Float[Array, "rows columns"]
Block: TypeAlias = Float[Array, "columns length"]
InBlock: TypeAlias = Float[Array, " length"]
PerRow: TypeAlias = Float[Array, "blocks length"]
RowMask: TypeAlias = Bool[Array, "blocks length"]
Labels: TypeAlias = Int[Array, "blocks length"]
