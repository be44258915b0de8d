"""Problems with linear constraints, timed beside their peers."""
