"""`parswsh run`, `parswsh sweep` and `parswsh plot`."""

import sys
from importlib import import_module

from parswsh._version import __version__
from parswsh.command import say_error
from parswsh.errors import BAD_INPUT, FINISHED, brief, suggestion
from parswsh.parallel.launcher import launched_rank

_COMMANDS = ("run", "sweep", "plot")


def main() -> int:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in _COMMANDS:
        return int(import_module(f"parswsh.{command}").main(arguments))
    asked = command in ("-h", "--help", "--version")
    if launched_rank() == 0:
        if command == "--version":
            print(f"parswsh {__version__}")
        elif asked:
            print(f"usage: parswsh {{{','.join(_COMMANDS)}}} ...\n\nEach command has its own --help.")
        else:
            say_error(f"{brief(command)} is not a command. {suggestion(command, _COMMANDS)}")
    return FINISHED if asked else BAD_INPUT


if __name__ == "__main__":
    sys.exit(main())
