"""What tuning learns: a start, a shape, a step size, K, and the moves for each draw."""
