"""Internal: what makes an agent safe to embed: locks, threads, forks and an orderly end."""
