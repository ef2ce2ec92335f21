"""The exchange, which carries one round's messages, with a class for each form of message."""
