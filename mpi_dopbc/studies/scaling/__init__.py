"""The `scale` command: it times one kind of run on more and more ranks."""
