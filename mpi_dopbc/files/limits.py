"""How large an input may be. Past a limit it is refused before memory is spent on it."""

from mpi_dopbc.errors import InputError

MAX_FILE_BYTES = 512 * 2**20  # on disk, and unpacked
MAX_SERIES_BYTES = 4 * 2**30  # all files of a folder or an archive, which are read one at a time
MAX_SERIES_FILES = 500_000
MAX_ROWS = 20_000_000  # of a table, with its blank rows and comments
MAX_CELLS = 2**27  # of a data frame, a Parquet file or a workbook, whose bytes say little
MAX_NESTING = 64
MAX_AGENTS = 100_000
MAX_LINKS = 2_000_000
MAX_FEATURE_INDEX = 2**26  # a decision has a float64 for each feature, so this is 512 MiB
MAX_BELIEF_BYTES = 16 * 2**30  # on one rank


def check_limit(source: object, amount: int, limit: int, unit: str) -> None:
    """Refuse `source` if it has, or claims, more than `limit` of `unit`."""
    if amount > limit:
        raise InputError(f"{source} is over the limit of {limit:,} {unit}")


def check_nesting(source: object, depth: int) -> None:
    check_limit(source, depth, MAX_NESTING, "levels of nesting")


def depth_of(document: object) -> int:
    """Return how deeply the lists and dictionaries of a parsed document are nested."""
    depth, level = 0, [document]
    while containers := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        contents = (item.values() if isinstance(item, dict) else item for item in containers)
        level = [child for content in contents for child in content]
    return depth
