"""The families, B and θ, with their priors and their estimates."""
