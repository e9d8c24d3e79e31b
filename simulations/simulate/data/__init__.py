"""Reading users' data files, and turning them into a model's inputs and targets."""
