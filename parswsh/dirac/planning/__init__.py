"""What is decided about a problem before any heavy work. `setup` gathers it."""
