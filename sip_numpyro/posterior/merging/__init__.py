"""Joining the components that make up one group."""
