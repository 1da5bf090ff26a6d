"""Continuous and rounded columns. A family has a shape, such as ``Normal``, and holds a ``Covariance``."""
