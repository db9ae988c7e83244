"""Plain iroh-gossip, as distributed-topic-tracker speaks it: no admission and no signatures."""
