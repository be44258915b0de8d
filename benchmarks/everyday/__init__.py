"""Problems that people bring first, beside the tools that they already have."""
