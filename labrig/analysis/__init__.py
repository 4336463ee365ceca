"""What is computed from recorded samples: estimates, fits and the paper's results."""
