"""Typed answers, and the sentences and warnings that are made from them last of all."""
