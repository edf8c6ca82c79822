import jax
import numpy as np
import pytest

import egpjax as egp


def changes(readings):
    rows = readings._increments()
    return np.column_stack([rows.start, rows.stop, rows.change])[rows.counted].tolist()


def test_each_unit_starts_from_its_reading_at_zero_or_the_given_level():
    columns = (["b", "a", "a", "b", "a"], [3, 2, 0, 1, 5], [9, 4, 1, 7, np.nan])
    assert changes(egp.Inspections(*columns)) == [[0, 2, 3], [0, 1, 7], [1, 3, 2]]
    assert changes(egp.Inspections(*columns, initial=5))[:2] == [[0, 2, 3], [0, 1, 2]]
    assert changes(egp.Inspections(*columns, initial={"b": 6}))[1] == [0, 1, 1]
    assert changes(egp.Inspections(*columns, initial="unknown")) == [[0, 2, 3], [1, 3, 2]]
    assert changes(egp.Inspections(*columns, initial=10, decreasing=True))[1] == [0, 1, 3]
    assert egp.Inspections(*columns).missing == 1
    assert changes(egp.Inspections(*columns, initial=5).of_unit("b")) == [[0, 1, 2], [1, 3, 2]]


def test_inspections_cross_jit_and_hold_traced_values():
    process = egp.ExtendedGammaProcess(1.0, 2.0)

    def of_values(values):
        return process.log_likelihood(egp.Inspections(0, [2.0, 1.0], values))

    readings = egp.Inspections(0, [1.0, 2.0], [0.5, 2.0])
    as_argument = jax.jit(egp.ExtendedGammaProcess.log_likelihood)(process, readings)
    batch = jax.vmap(of_values)(np.array([[2.0, 0.5], [0.4, 0.5]]))
    np.testing.assert_allclose([as_argument, *batch], [np.log(4) - 4, np.log(4) - 4, np.nan])


@pytest.mark.parametrize(
    ("time", "value", "message"),
    [
        ([1, 2, 2], [1, 2, 3], "Unit u at time 2 has more than one reading.*noise=True"),
        ([1, 2, 2], [1, 2, 2], "Unit u at time 2 has the same reading.*copies"),
        ([1, 2, 3], [1, 2, 2], "Unit u at time 3 has a zero increment.*resolution="),
        ([1, 2, 3], [1, 3, 2], "Unit u at time 3 has a negative increment.*noise=True"),
        ([1, 2, 3], [3, 2, 1], "decreasing=True"),
        ([1, 2, 3], [-3, 2, 4], "initial="),
        ([1, -2, 3], [1, 2, 3], "time -2 needs a finite time"),
        ([1, 2, 3], [1, 2, np.inf], "infinite value"),
        ([1, 2, 3], [1, 2], "value must be a vector with 3 entries"),
        ([1, 2, 3], ["a", "b", "c"], "value must hold real numbers"),
        ([1, 2], [1, 2], "2 increments cannot determine 4 parameters"),
    ],
)
def test_bad_readings_are_named(time, value, message):
    with pytest.raises(ValueError, match=message):
        egp.fit(egp.Inspections("u", time, value))
