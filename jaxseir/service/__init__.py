"""The HTTP service. The front process routes and stores; only `worker/` imports JAX."""
