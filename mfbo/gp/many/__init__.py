"""Conditioning on more runs than one matrix can hold."""
