"""The short ways to a result: ``fit``, ``fit_map`` and ``sensitivity``."""
