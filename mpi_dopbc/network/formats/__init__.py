"""Readers of topology files. Each gives a `Draft`, and `registry` lists them."""
