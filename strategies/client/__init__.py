"""All that runs on a node: the mod, clipping, and the step of a silo. It never imports the server."""
