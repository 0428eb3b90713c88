"""Statistical models on arrays."""
