"""The torchss command.

A run has three steps: parse the flags into options, check the options against the files, and run the
subcommand. Nothing imports torch before the third, so a mistake is reported at once.
"""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from torchss.cli.console import readable_streams
from torchss.cli.parser import COMMANDS, parse
from torchss.errors import TorchssError, TorchssWarning

_BAD_INPUT = 2  # as argparse exits
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    with readable_streams():
        try:
            name, options = parse(arguments)

            # Standard output carries the result alone. Warnings are part of it, so they are not raised too.
            with (
                redirect_stdout(sys.stderr),
                warnings.catch_warnings(action="ignore", category=TorchssWarning),
            ):
                for step in COMMANDS[name].checks:
                    options = pkgutil.resolve_name(step)(options)
                output = pkgutil.resolve_name(COMMANDS[name].run)(options)
        except (TorchssError, OSError) as error:
            print(f"torchss: error: {error}", file=sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            print("torchss: interrupted", file=sys.stderr)
            return _INTERRUPTED
        print(output)
    return 0
