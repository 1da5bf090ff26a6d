"""A family that brings only its densities, and gets its updates and proposals from their derivatives."""
