"""The method `filter-sqp`, on the extensive form of a smooth two-stage model."""
