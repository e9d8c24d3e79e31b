"""All that runs on the trusted server: sampling, the noisy sum, the ledger. It never imports the client."""
