"""The same as `pit30m-retrieval train`."""

import sys

from pit30m_retrieval.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
