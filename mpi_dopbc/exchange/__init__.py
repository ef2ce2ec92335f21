"""The one exchange of messages between neighbours: its links, its schedule and its ledger."""
