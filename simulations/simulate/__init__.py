"""`fedrdq simulate`: private training of many clients, on one machine or a Ray cluster."""
