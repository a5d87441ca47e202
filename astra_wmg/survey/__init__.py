"""Look at the data for what the model lacks: matter outside the grid, stripes and outliers."""
