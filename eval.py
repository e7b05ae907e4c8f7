"""The same as `pit30m-retrieval eval`."""

import sys

from pit30m_retrieval.cli.main import main

if __name__ == "__main__":
    main(["eval", *sys.argv[1:]])
