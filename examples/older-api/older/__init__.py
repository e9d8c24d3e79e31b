"""An app of Flower's older API in which each client, with all its data, is protected."""
