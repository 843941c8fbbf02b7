"""The command line. Its modules import the rest of the package only when a command runs."""

import io
import os
import sys
from collections.abc import Sequence

from bayespen.cli.messages import say, warnings_as_lines
from bayespen.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 2 for bad input, 130 for Ctrl-C and 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Results must not be lost to a terminal that has no ψ.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from bayespen.cli.app import app

        with warnings_as_lines():
            app(arguments, prog_name="bayespen")
    except SystemExit as stop:
        status = int(stop.code or 0)
    except KeyboardInterrupt:
        status = 130
    except InputError as error:
        say(f"Error: {error}")
        return 2
    except MemoryError:
        say("Error: out of memory. Analyse fewer traits or individuals at a time.")
        return 1
    except Exception as error:
        if os.environ.get("BAYESPEN_DEBUG"):
            raise
        say(f"Error: {type(error).__name__}: {error}\nSet BAYESPEN_DEBUG=1 to see where it arose.")
        return 1
    else:
        status = 0
    if status == 130:
        say("Interrupted.")
    return status
