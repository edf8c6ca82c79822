import jax
import numpy as np
import pytest

from egpjax.curves import Constant, Exponential, Interpolated, Linear, Power, Saturating, Step

T = np.array([0.0, 0.5, 1.0, 2.5, 7.0])
RISING = [
    (Linear(2.0, 1.0), 2 * T + 1),
    (Power(3.0, 0.5, 1.0), 3 * np.sqrt(T + 1)),
    (Exponential(2.0, 0.3), 2 * np.exp(0.3 * T)),
    (Saturating(4.0, 0.2), 4 * (1 - np.exp(-0.2 * T))),
    (Interpolated([0, 1, 7], [0, 2, 5]), [0, 1, 2, 2.75, 5]),
]


@pytest.mark.parametrize(("curve", "values"), RISING)
def test_values_and_inverses(curve, values):
    np.testing.assert_allclose(curve(T), values, 1e-14)
    np.testing.assert_allclose(curve.inverse(curve(T)), T, atol=1e-13)


def test_flat_curves():
    np.testing.assert_array_equal(Constant(2)(T), 2)
    np.testing.assert_array_equal(Step([1, 2], [5, 6, 7])(T), [5, 5, 6, 7, 7])
    with pytest.raises(ValueError, match="knots must be increasing"):
        Step([2, 1], [5, 6, 7])(T)


def test_curves_of_the_same_layout_are_different_trees():
    assert jax.tree.structure(Linear(1.0, 1.0)) != jax.tree.structure(Exponential(1.0, 1.0))


@pytest.mark.parametrize(
    "curve",
    [
        Constant(3.0),
        Linear(2.0, 1.0),
        Power(2.0, 0.7, 0.5),
        Exponential(2.0, -0.3),
        Saturating(4.0, 0.2),
    ],
)
def test_a_formula_at_another_speed_and_size(curve):
    t = np.array([0.1, 2.0])
    np.testing.assert_allclose(curve._rescaled(1.7, 0.4)(t), 0.4 * curve(1.7 * t), 1e-13)
