"""Read a TOML file."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from mpi_dopbc.files.limits import check_nesting, depth_of
from mpi_dopbc.files.text import error_at, read_text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise error_at(path, "the nesting is too deep") from None
    except ValueError as error:
        curly = any(quote in text for quote in "\u201c\u201d\u2018\u2019")
        hint = '; strings need straight quotes (")' if curly else ""
        raise error_at(path, f"not valid TOML: {error}{hint}") from None
    check_nesting(path, depth_of(document))
    return document
