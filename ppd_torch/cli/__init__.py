"""The command `ppd-torch`. Help and usage errors are answered before torch is imported."""

import sys
from collections.abc import Sequence

from ppd_torch.cli._arguments import parse
from ppd_torch.cli._console import Stopped, UsageError, explain, say, session

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with those of the process.

    Returns:
        0 when all is done, 1 when some file failed, 2 for wrong usage, and 128 plus the number
        of the signal when one stopped the run.
    """
    try:
        with session():
            options = parse(sys.argv[1:] if argv is None else argv)
            if options.command == "demo":
                from ppd_torch.cli._demo import run
            else:
                from ppd_torch.cli._prepare import run
            return run(options)
    except UsageError as error:
        say(f"error: {error}")
        return 2
    except OSError as error:
        say(f"error: {error.filename}: {explain(error)}" if error.filename else explain(error))
        return 1
    except Stopped as stop:
        say("stopped; run the same command again to continue")
        return 128 + stop.number
