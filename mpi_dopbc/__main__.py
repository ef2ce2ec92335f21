import sys

from mpi_dopbc.cli import main

if __name__ == "__main__":
    sys.exit(main())
