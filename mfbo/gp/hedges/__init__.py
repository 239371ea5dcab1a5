"""What a hedged model allows for beyond one stationary process: floors and ceilings, and a scale that varies."""
