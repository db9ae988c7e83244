"""Who is in a swarm: signed entries, and the synchronous state machines that keep their list."""
