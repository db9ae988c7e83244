"""What an author signs: the kinds of message, their stamps, batches and envelopes."""
