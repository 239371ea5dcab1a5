"""What BoTorch's own tools need of a model: paths and transforms."""
