"""Starting a command: help without heavy imports, Hydra composition, and mistakes without tracebacks."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from inp_lightning.cli.messages import plain_messages, plain_notices
from inp_lightning.cli.mistakes import explain, refuse_flags
from inp_lightning.errors import UserError
from inp_lightning.keys import config_folder

if TYPE_CHECKING:
    from omegaconf import DictConfig

OBJECTS_BETWEEN_COLLECTIONS = 50_000


def in_sweep() -> bool:
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    return HydraConfig.get().mode == RunMode.MULTIRUN


def run_command(config_name: str, main: "Callable[[DictConfig], object]", help_text: str) -> None:
    """Call `main` on conf/<config_name>.yaml, whose defaults list starts with `command`.

    `main` should import torch inside its body, so that help and mistakes in the config are answered at once.
    """
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(help_text.strip())
        return
    refuse_flags(config_name)
    # Imports make a million objects that live to the end, and which Python would search for cycles again and again.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)

    import hydra
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    def job(config: "DictConfig") -> None:
        # A sweep's job hands its error to Hydra, which names the job and lets the others finish.
        with plain_notices() if in_sweep() else plain_messages():
            missing = OmegaConf.missing_keys(config)
            if "surrogate" in config and config.surrogate is not None:
                missing.discard("simulator.parameters")  # the surrogate knows them
            if missing:
                wanted = " ".join(f"{key}=..." for key in sorted(missing))
                raise UserError(f"A setting is missing. Add {wanted} to the command; --help has examples.")
            main(config)

    # Hydra then raises what it would have printed with a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # Under DDP, torch would warn of each step that happens to use every weight.
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    # Hydra wants the overrides in one stretch, and DDP appends more. `--info` would swallow the first.
    if not {"-i", "--info"} & set(sys.argv):
        sys.argv[1:] = sorted(
            sys.argv[1:], key=lambda word: word[:1] == "~" or ("=" in word and word[0] != "-")
        )
    with plain_messages():
        try:
            hydra.main(str(config_folder()), config_name, version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise UserError(explain(error, config_name)) from error
