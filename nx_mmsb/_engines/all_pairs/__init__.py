"""The paper's variational EM, which visits every pair."""
