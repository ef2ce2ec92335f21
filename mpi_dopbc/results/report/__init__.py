"""`report.html`, from a folder's files alone: read them, draw charts, and fill a template."""
