"""Ready parts for a method: kernels, lassos, learners and propensity models."""
