"""The torchss command. Nothing imports torch until the options have been checked against the files."""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from torchss.cli.console import readable_streams
from torchss.cli.parser import COMMANDS, parse
from torchss.errors import TorchssError, TorchssWarning


def main(arguments: Sequence[str] | None = None) -> int:
    with readable_streams():
        try:
            name, options = parse(arguments)

            # Standard output carries the result alone. Doubts are part of the result, so they are not raised too.
            with (
                redirect_stdout(sys.stderr),
                warnings.catch_warnings(action="ignore", category=TorchssWarning),
            ):
                for step in COMMANDS[name].checks:
                    options = pkgutil.resolve_name(step)(options)
                output = pkgutil.resolve_name(COMMANDS[name].run)(options)
        except (TorchssError, OSError) as error:
            print(f"torchss: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("torchss: interrupted", file=sys.stderr)
            return 130
        print(output)
    return 0
