"""The `inp-lightning` command, whose subcommands are the modules that `python -m` runs."""

import os
import sys
from difflib import get_close_matches

import inp_lightning

VERBS = {
    "train": "Learn a surrogate of a simulator",
    "predict": "Predict what the simulator would give",
    "suggest": "Propose the runs that are most worth making next",
    "calibrate": "Fit the parameters to observations",
    "forecast": "Forecast every region for a hub, or backtest a season",
    "coverage": "Check that posteriors hold the truth as often as they claim",
    "optimize": "Find the best policy under chance constraints",
    "report": "Draw a report again, or compare studies",
}


def usage() -> str:
    verbs = "\n".join(f"  {verb:<10} {purpose}" for verb, purpose in VERBS.items())
    return f"usage: inp-lightning VERB [key=value ...]\n\n{verbs}\n\ninp-lightning VERB --help has examples."


def main() -> None:
    verb, *arguments = sys.argv[1:] or ["--help"]
    if verb in ("-h", "--help"):
        print(usage())
    elif verb == "--version":
        print(f"inp-lightning {inp_lightning.__version__}")
    elif verb in VERBS:
        # The very same process as `python -m`, since DDP starts its other processes by repeating the command.
        os.execv(sys.executable, [sys.executable, "-m", f"inp_lightning.{verb}", *arguments])
    else:
        hint = "".join(f" Did you mean {close}?" for close in get_close_matches(verb, VERBS, n=1))
        sys.exit(f"There is no verb {verb!r}.{hint}\n\n{usage()}")


if __name__ == "__main__":
    main()
