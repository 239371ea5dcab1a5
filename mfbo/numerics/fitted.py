"""The numbers of a study's model that were fitted to held-out scores. `python -m benchmarks.priors` writes them."""

import tomllib
from importlib import resources

FITTED: dict[str, float] = tomllib.loads(resources.files("mfbo.numerics").joinpath("fitted.toml").read_text("utf-8"))
