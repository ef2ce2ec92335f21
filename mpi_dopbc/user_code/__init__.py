"""A user's own problems and algorithms: find their code, send it, and tell if it has changed."""
