import numpy as np

import egpjax as egp
from egpjax.curves import Exponential, Power
from egpjax.inference._objective import Objective
from egpjax.inference._optimise import climb_holding
from egpjax.inference._parameters import Parameters
from egpjax.inference._surrogate import GaussianSurrogate
from tests.support import assert_agree


def test_the_surrogate_has_its_own_gradient_and_leads_near_to_the_truth():
    rng, edges = np.random.default_rng(0), np.arange(21.0)
    steps = rng.gamma(np.diff(6 * edges**0.8), np.exp(0.1 * edges[1:] - 0.05) / 5, (1000, 20))
    values = steps.cumsum(1) + 0.3 * rng.standard_normal(steps.shape)
    readings = egp.Inspections(np.arange(1000).repeat(20), np.tile(edges[1:], 1000), values.ravel())
    process = egp.ExtendedGammaProcess(Power(2.0, 1.0), Exponential(2.0, 0.0))
    model = egp.DegradationModel(process, noise=0.6)
    parameters = Parameters.of(model)
    objective = Objective(parameters, model._prepare(readings)[1], np.dtype(float))
    surrogate, point = GaussianSurrogate(objective), parameters.point()
    differences = [
        (surrogate((point + step)[None])[0] - surrogate((point - step)[None])[0]) / 2e-6
        for step in 1e-6 * np.eye(len(point))
    ]
    assert_agree(surrogate(point[None])[1][0], np.ravel(differences), 1e-6)
    for _ in range(2):
        point = climb_holding(surrogate, point, np.zeros(len(point), bool), 0.1)[0]
    found = parameters.values_at(point)[parameters.free]
    np.testing.assert_allclose(found, [6, 0.8, 5, -0.1, 0.3], 0.1)
