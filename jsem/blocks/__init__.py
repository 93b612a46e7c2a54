"""Reduced forms of block-recursive systems, as pure functions for `jit`, `vmap` and `grad`."""

from jsem.blocks.estimators import direct, partial_two_sls, recursive, structural
from jsem.blocks.ordering import layout_of

__all__ = ["direct", "layout_of", "partial_two_sls", "recursive", "structural"]
