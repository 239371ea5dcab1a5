"""The built-in models on plain arrays, with derivatives by hand."""
