"""Criteria over models of several outputs."""
