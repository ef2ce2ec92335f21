"""Keep text from other people's files harmless in a spreadsheet."""


def as_text(label: str) -> str:
    """Return `label`, behind an apostrophe if a spreadsheet would take it for a formula."""
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + label if risky else label
