"""The priors, the couplings, and `build_model`, which joins them to the data."""
