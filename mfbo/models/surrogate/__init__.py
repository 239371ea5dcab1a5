"""From runs to a fitted model: its form, when it is fitted again, its outliers and its samples."""
