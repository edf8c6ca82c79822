"""The script that regenerates the reference tables."""

import json

import numpy as np
import pytest
from scipy import special, stats

from scripts import reference_values
from tests.reference import reference
from tests.support import assert_close

pytestmark = pytest.mark.extra


def test_a_rate_that_starts_at_zero():
    """With a = b = t the transform is s^s (1 + s)^(−1−s). Its jump across the cut from −1 to 0
    gives the density as a mixture of exponentials."""
    values = reference_values.increment(lambda t: t, lambda t: t, 0, 1, 3.0)
    y = (np.arange(200_000) + 0.5) / 200_000
    weight = np.sin(np.pi * y) * y**-y * (1 - y) ** (y - 1) / np.pi * np.exp(-3 * y)
    assert_close([values.logpdf, values.logsf], np.log([weight.mean(), (weight / y).mean()]), 1e-8)


def test_the_lifetime_of_a_standard_gamma_process():
    actual = reference_values.lifetime_logpdf(lambda t: 2 * t, lambda t: 3, 4.0, 1.5)
    later, earlier = (special.gammaincc(2 * (1.5 + step), 12) for step in (1e-5, -1e-5))
    assert_close(actual, np.log((later - earlier) / 2e-5), 1e-8)


@pytest.mark.parametrize(("error", "status"), [(0, 0), (1e-9, 1)])
def test_the_exit_status_shows_a_wrong_table(tmp_path, error, status):
    law = stats.gamma(3.5, scale=0.5)
    case = {"shapes": [1.5, 2], "rates": [2, 2], "x": [9.0], "logpdf": [law.logpdf(9) + error]}
    case |= {"logcdf": [law.logcdf(9)], "logsf": [law.logsf(9)]}
    (tmp_path / "laws.json").write_text(json.dumps({"processes": [], "gamma_sums": [case]}))
    (tmp_path / "lifetimes.json").write_text(json.dumps({"lifetimes": []}))
    assert reference_values.main(["--tables", str(tmp_path)]) == status


def test_the_tables_are_read_whole():
    increments, _, lifetimes = reference_values.entries()
    assert len(increments) == sum(len(case["x"]) for case in reference("laws")["processes"])
    assert reference_values.agrees(increments[3])
    assert reference_values.agrees(lifetimes[1])
