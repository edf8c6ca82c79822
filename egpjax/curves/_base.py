"""The base of all curves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, dataclass_transform

from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import pytree
from .._arrays.types import Numbers

_Role = Literal["shape", "rate"]


@dataclass_transform()
class Curve:
    """The base of all curves. A subclass is a frozen dataclass and a pytree, with no decorator.

    Declare the parameters as fields and define `__call__` for one time. All else is optional.

    >>> class Hump(egp.curves.Curve):
    ...     height: float
    ...     speed: float
    ...     positive = ("height",)
    ...
    ...     def __call__(self, t):
    ...         return self.height * (1 + t * jnp.exp(-self.speed * t))
    >>> float(Hump(2.0, 0.0)(1.0))
    4.0
    """

    positive: ClassVar[tuple[str, ...]] = ()
    """The fields that `fit` keeps positive, by working with their logarithms."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The fields that `fit` leaves as they are, unless they are freed."""
    monotone: ClassVar[bool] = False
    """Whether the curve is monotone between its breaks. The sampler then need not probe it."""
    _may_hold_functions: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        pytree(cls)

    def __call__(self, t: Any) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, t).")

    def breaks(self) -> ArrayLike | tuple[()]:
        """The times at which the curve jumps or kinks."""
        return ()

    def inverse(self, value: Array) -> Array | None:
        """The first time at which an increasing curve reaches `value`; None to search for it."""
        return None

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        """Where `fit` starts from, when it is given the class.

        Args:
            role: "shape" or "rate".
            horizon: the last time of the readings.
            size: a shape should grow by about this much from time 0 to `horizon`. A rate should
                stay near it over that time.

        Raises:
            ValueError: if the class has no starting values for that role.
        """
        raise ValueError(
            f"{cls.__name__} has no automatic starting values as a {role}. Pass an instance to "
            "start from, or define the class method initial(role, horizon, size)."
        )

    def _check(self, name: str) -> None:
        """Raise for concrete parameters that make no curve."""


CurveLike = Curve | Callable[[Array], Numbers] | Numbers
"""What a process takes for a shape or a rate."""

if TYPE_CHECKING:

    class CurveField:
        """A field that takes a `CurveLike`. What it holds has the attributes of its own class."""

        def __get__(self, instance: object, owner: object = None) -> Any: ...
        def __set__(self, instance: object, value: CurveLike) -> None: ...

else:
    CurveField = CurveLike
