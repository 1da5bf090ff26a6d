"""Posteriors and checkpoints as files."""
