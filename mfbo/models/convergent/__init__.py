"""Models of fidelity parameters whose error vanishes at a best value, beside `AdditiveFidelityGP`."""
