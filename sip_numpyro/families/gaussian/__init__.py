"""Gaussian components. ``base`` has what all forms of covariance share, and each form is a file."""
