"""Problems, losses and the duality gap."""
