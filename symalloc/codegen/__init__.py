"""Expressions to source text."""
