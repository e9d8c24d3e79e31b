"""What keeps the records of a silo apart while their gradients are taken. All of it needs torch."""
