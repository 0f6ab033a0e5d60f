"""Population values: policy values, the bias of clipping, its variance and MSE."""
