"""The `bench` command: it times exchanges and rounds on this machine, and fits a model to them."""
