"""The command's entry point, which prints errors and warnings without a traceback."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from jaxpoisson.cli.arguments import parser

# The keyword arguments that a message may name, and that the command spells as flags.
_FLAGS = (
    "coords|time|exposure|metric|family|dependence|kernel|method|se|fixed|start|draws|neighbors|"
    "max_distance|max_lag|sheet|encoding|delimiter|decimal|missing|trials|kind"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default the process's, and return its status.

    The status is 0 for success, 1 for an error, 130 for an interrupt and 141 for a closed pipe. Bad
    usage, --help and --version raise `SystemExit` instead.
    """
    args = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            from jaxpoisson.cli import commands

            getattr(commands, args.command)(args)
            sys.stdout.flush()
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the program that reads the output, such as head, has closed it
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError) as error:
            _report("error", error)
            return 1
        except Exception as error:
            _report("error", f"unexpected {type(error).__name__}: {error}")
            return 1
    return 0


def _report(kind: str, message: object) -> None:
    """Print a message to standard error, with the library's keyword arguments spelt as flags.

    For example, "use family='negbin'" becomes "use --family negbin". `kind` is the word before the
    message, "error" or "warning".
    """
    text = re.sub(
        rf"(?<![\w'-])({_FLAGS})=(?:'([^']*)'|([-\d.e+]*\d|None|\([^)]*\)))?",
        lambda found: f"--{found[1].replace('_', '-')} {found[2] or found[3] or ''}".rstrip(),
        str(message).replace("Pass exact=False for", "Add --approximate for"),
    )
    print(f"jaxpoisson: {kind}: {text}", file=sys.stderr)
