"""HyParView and Plumtree as synchronous state machines, with iroh-gossip's messages and codec.

Messages and the time go in. Each machine leaves what it wants done in a list, and says when it
next needs `tick`. Nothing here waits, reads a clock or touches a socket.
"""
