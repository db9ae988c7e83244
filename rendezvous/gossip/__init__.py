"""The synchronous state machines of a swarm.

HyParView picks the neighbours. Numbered runs (`buffer`, `demand`, `supply`) carry our messages, and
Plumtree those without numbers. HyParView and Plumtree use iroh-gossip's messages and codec.

Messages and the time go in. Each machine leaves what it wants done in a list, and says when it
next needs `tick`. Nothing here waits, reads a clock or touches a socket.
"""
