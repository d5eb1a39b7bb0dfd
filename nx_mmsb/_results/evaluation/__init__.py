"""How good a fit is, beside known labels and beside its own simulations."""
