"""Descents to local minimizers."""
