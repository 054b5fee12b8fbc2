"""Run sheets with blocks, held factors and covariates."""
