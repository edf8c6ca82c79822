import numpy as np

import egpjax as egp
from egpjax.curves import Exponential, Power
from egpjax.inference._optimiser.lbfgs import profile_maximum
from egpjax.inference._optimiser.parameters import Parameters
from egpjax.inference._optimiser.readings_objective import ReadingsObjective
from egpjax.inference._optimiser.surrogate import GaussianSurrogate
from tests.support import assert_agree


def test_the_surrogate_has_its_own_gradient_and_leads_near_to_the_truth():
    rng, edges = np.random.default_rng(0), np.arange(21.0)
    steps = rng.gamma(np.diff(6 * edges**0.8), np.exp(0.1 * edges[1:] - 0.05) / 5, (1000, 20))
    values = steps.cumsum(1) + 0.3 * rng.standard_normal(steps.shape)
    readings = egp.Inspections(np.arange(1000).repeat(20), np.tile(edges[1:], 1000), values.ravel())
    process = egp.ExtendedGammaProcess(Power(2.0, 1.0), Exponential(2.0, 0.0))
    model = egp.DegradationModel(process, noise=0.6)
    parameters = Parameters.of(model)
    objective = ReadingsObjective.of(parameters, model._prepare(readings)[1], np.dtype(float))
    surrogate, point = GaussianSurrogate(objective), parameters.point()
    differences = [
        (surrogate((point + step)[None]).value - surrogate((point - step)[None]).value) / 2e-6
        for step in 1e-6 * np.eye(len(point))
    ]
    state = surrogate(point[None])
    assert_agree(state.gradient[0], np.ravel(differences), 1e-6)
    for _ in range(2):
        state = profile_maximum(surrogate, state, np.zeros(len(point), bool), 0.1)
    found = parameters.values_at(state.point[0])[parameters.free]
    np.testing.assert_allclose(found, [6, 0.8, 5, -0.1, 0.3], 0.1)
