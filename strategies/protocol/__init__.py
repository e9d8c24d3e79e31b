"""What client and server must agree on: the messages, their keys, and the order of a model's numbers."""
