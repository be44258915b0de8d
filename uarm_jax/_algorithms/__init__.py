"""The algorithms of Dvurechensky, Gasnikov, Tyurin and Zholobov, as pure functions of a state."""
