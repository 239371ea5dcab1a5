"""Statistics over random inputs: their values, their error bars, the runs that settle them, and their optima."""
