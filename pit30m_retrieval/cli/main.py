"""The `pit30m-retrieval` command."""

import os
import sys
from collections.abc import Sequence

from pit30m_retrieval import __version__
from pit30m_retrieval.cli.usage import COMMANDS, command_help, overview
from pit30m_retrieval.errors import UserError, check_choice

_HELP_FLAGS = {"-h", "--help"}


def main(arguments: Sequence[str] | None = None) -> None:
    command, *overrides = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if command in _HELP_FLAGS:
            print(overview())
        elif command == "--version":
            print(__version__)
        else:
            check_choice("command", command, COMMANDS)
            if _HELP_FLAGS.intersection(overrides):
                print(command_help(command))
            else:
                from pit30m_retrieval.cli.hydra_app import run_command

                run_command(command, overrides)
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (UserError, OSError) as error:  # a full disk or a missing permission is no bug of ours
        sys.exit("error: " + " ".join(_one_line(error).splitlines()))
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def _one_line(error: Exception) -> str:
    if isinstance(error, FileExistsError | NotADirectoryError) and error.filename:
        return f"{error.filename}: a file is where a folder is needed; choose another path"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
