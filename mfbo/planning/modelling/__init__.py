"""A study's model: its form, when it is fitted, and the runs that check it."""
