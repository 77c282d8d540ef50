"""The lowest and highest value of a quantity over a set."""

from typing import Any

import numpy as np
from jax import Array

from jaxrel.core.table import Result, Table

NOT_CONVERGED = "The search did not converge everywhere, so these bounds may be too narrow."
UNDEFINED = "The quantity is NaN for some prior in the sets, so it has no bounds; they are NaN."


class Interval(Result):
    """A lower and an upper limit, which also unpack as a pair."""

    lower: Array
    upper: Array

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Array:
        return (self.lower, self.upper)[index]

    def _table(self) -> Table:
        return Table({"lower": self.lower, "upper": self.upper})


class Bounds(Result):
    """Lower and upper bounds over a set of priors.

    Attributes:
        lower, upper: the bounds, as arrays of one shape.
        lower_prior, upper_prior: the precise models that attain them, with parameters of that
            shape. An analysis gives a dict by type; a method of a set gives one model.
        converged: per element, whether both searches converged.
    """

    lower: Array
    upper: Array
    lower_prior: Any
    upper_prior: Any
    converged: Array

    @property
    def imprecision(self) -> Array:
        """The width, `upper - lower`."""
        return self.upper - self.lower

    def _table(self) -> Table:
        return self._table_with({})

    def _table_with(self, leading: dict[str, Any], title: str = "") -> Table:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        columns = leading | {"lower": lower, "upper": upper, "imprecision": upper - lower}
        if np.all(np.asarray(self.converged)):
            return Table(columns, title)
        return Table(columns | {"converged": self.converged}, title, self._doubts())

    def _doubts(self) -> list[str]:
        undefined = np.isnan(self.lower) | np.isnan(self.upper)
        unsettled = ~np.asarray(self.converged) & ~undefined
        return [UNDEFINED] * bool(undefined.any()) + [NOT_CONVERGED] * bool(unsettled.any())
