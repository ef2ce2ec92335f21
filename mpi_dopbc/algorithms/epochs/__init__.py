"""`relay-epochs`: the method with a proof. docs/relay-epochs.md has the rule and the theorem."""
