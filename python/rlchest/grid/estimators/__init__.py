"""A file for each grid estimator, and the table that names them."""
