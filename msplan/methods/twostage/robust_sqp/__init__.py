"""The method `robust-sqp`, for a noisy objective and exact constraints."""
