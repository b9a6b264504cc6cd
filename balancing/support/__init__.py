"""What every layer uses: arrays, coded matrices, option checks, limits, parallel runs, and CVXPY's private state."""
