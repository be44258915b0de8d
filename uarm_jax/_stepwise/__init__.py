"""`UARM` and `NRBCD`: the paper's algorithms, one step at a time."""
