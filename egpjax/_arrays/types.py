"""Names for the kinds of value that pass through the package."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")
State = TypeVar("State")
"""What a loop carries: a pytree, whose structure each step keeps."""

Numbers: TypeAlias = ArrayLike | list[Any] | tuple[Any, ...]
"""What a public function takes for an array: a number, an array, or nested lists of them."""

AnyArray: TypeAlias = Array | np.ndarray
"""An array that an eager call may keep in NumPy, to spare a transfer or a compilation."""

PyTree: TypeAlias = Any
"""Any nesting of arrays that `jax.tree` can flatten. Python's types cannot express that."""

if TYPE_CHECKING:

    class Parameter:
        """A model's field. Its constructor takes `Numbers`, and its formulas see an `Array`, since
        every public method casts the model first."""

        def __get__(self, instance: object, owner: object = None) -> Array: ...
        def __set__(self, instance: object, value: Numbers) -> None: ...

else:
    Parameter = ArrayLike

Pair = tuple[Array, Array]
"""Mostly the real and imaginary parts of a complex array, whose own arithmetic XLA does not
vectorise."""

Shape = tuple[int, ...]


class LogValues(NamedTuple):
    """The logarithms of a law's density and of both its tails."""

    pdf: Array
    cdf: Array
    sf: Array
