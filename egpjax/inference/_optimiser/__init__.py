"""Maximum likelihood for any model: parameters, objectives, the descent and the covariance."""
