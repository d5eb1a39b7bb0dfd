"""A Gibbs sampler for the posterior, at a cost that follows the ties."""
