"""Models that are fitted to one whole log, in pure JAX: of its rewards, and of its logging policy."""
