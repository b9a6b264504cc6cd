"""From a fitted propensity model, which gives each row's probability π of being treated, to weights."""
