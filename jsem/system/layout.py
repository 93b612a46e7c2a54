"""A system as the core functions see it: column numbers, and no names."""

from dataclasses import dataclass
from itertools import accumulate

import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Which columns of the data each equation uses. It passes through `jit` and `vmap` as is.

    Attributes:
        outcomes: the left-hand column of each equation.
        regressors: the right-hand columns of each equation, in the order of its coefficients.
        instruments: how many of the leading columns are instruments. The rest are endogenous.
    """

    outcomes: tuple[int, ...]
    regressors: tuple[tuple[int, ...], ...]
    instruments: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(columns) for columns in self.regressors)

    @property
    def spans(self) -> tuple[slice, ...]:
        """Where each equation's coefficients lie in the stacked vector."""
        ends = accumulate(self.sizes)
        return tuple(slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True))
