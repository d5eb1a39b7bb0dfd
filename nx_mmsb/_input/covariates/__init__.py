"""From attributes and tables to the covariates of nodes and of pairs."""
