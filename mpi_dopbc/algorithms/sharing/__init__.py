"""How agents share their rows: what goes into the messages, and what is made of those that come.

A row is a belief followed by a short tail, which holds the dual.
"""
