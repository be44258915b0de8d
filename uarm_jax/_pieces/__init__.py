"""What a problem is made of: objectives, losses, domains, penalties and oracles."""
