"""Pictures of results: convergence, levels and maps."""
