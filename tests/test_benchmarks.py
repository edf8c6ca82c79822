import numpy as np
import pytest

from benchmarks import accuracy
from benchmarks.__main__ import check_accuracy


@pytest.mark.parametrize("wrong", [1.01, np.nan, np.inf])
def test_the_check_of_a_device_fails_on_one_wrong_value(wrong, monkeypatch, capsys):
    def checks(dtype):
        error = accuracy.largest_error([(np.ones(2), 1.0), (np.array([1, wrong]), 1.0)])
        yield accuracy.Check("a quantity", "a table", error, 1e-3)

    monkeypatch.setattr(accuracy, "checks", checks)
    with pytest.raises(SystemExit, match="1 checks of accuracy failed"):
        check_accuracy(["float64"])
    assert "FAILED" in capsys.readouterr().out
