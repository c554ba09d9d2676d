"""What every package shares: errors, options, results, files and progress. No JAX."""
