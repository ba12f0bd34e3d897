"""One module per method. The classes are importable from `torchdenoise`."""
