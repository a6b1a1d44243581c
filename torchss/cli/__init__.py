"""The torchss command. Nothing here imports torch until a command runs."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from torchss.cli.options import ChooseOptions, Options
from torchss.cli.parser import parse
from torchss.errors import TorchssError, TorchssWarning


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        command, options = parse(arguments)

        # Standard output carries the result alone. Doubts are part of the result, so they are not raised too.
        with redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore", category=TorchssWarning):
            output = _run(command, options)
    except (TorchssError, OSError) as error:
        print(f"torchss: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchss: interrupted", file=sys.stderr)
        return 130
    encoding = sys.stdout.encoding or "utf-8"
    print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _run(command: str, options: Options) -> str:
    from torchss.cli import choose, commands, demo

    if isinstance(options, ChooseOptions):
        return choose.choose(options)
    return demo.demo() if command == "demo" else commands.estimate(options)
