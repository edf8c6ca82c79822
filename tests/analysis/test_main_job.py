"""The command on published readings. It needs only the `io` extra, so every stage of CI runs it."""

import json

import pytest

from egpjax._cli import main
from tests.reference import reference
from tests.support import shared_data


@pytest.mark.parametrize(
    ("name", "threshold", "chosen"),
    [("alloy_a.csv", "1.6", "extended"), ("gaas_laser.csv", "10", "standard")],
)
def test_the_main_job_gives_the_reference_fits(name, threshold, chosen, each_tuning, capsys):
    assert main([str(shared_data(name)), "--threshold", threshold, "--json", "--no-spread"]) == 0
    found = json.loads(capsys.readouterr().out)
    (case,) = (case for case in reference("fits")["fits"] if case["file"] == name)
    for model, rate in (("standard", "constant_rate"), ("extended", "exponential_rate")):
        fitted = found["candidates"][model]
        assert abs(fitted["log_likelihood"] - case[rate]["log_likelihood"]) < 1e-5
    assert found["chosen"] == chosen
