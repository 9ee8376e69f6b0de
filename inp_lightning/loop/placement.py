"""Whether a model is large enough for the GPU that it was given. A small one trains faster on the CPU."""

from pytorch_lightning import Trainer

from inp_lightning.errors import notify
from inp_lightning.loop.processes import ForcedDevice, build_trainer
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import model_class

# From about here, a step's operations on the graph take a CPU longer than launching them takes a GPU.
FEWEST_NODES_FOR_A_GPU = 200


def on_suitable_device(trainer: Trainer, surrogate: Surrogate) -> Trainer:
    """`trainer`, or one on the CPU. Several processes keep the devices that they have connected on."""
    device, problem = trainer.strategy.root_device, surrogate.problem
    if str(device) == "cpu" or not isinstance(surrogate, model_class("np")):
        return trainer
    nodes = problem.graph.node_count if problem.graph else len(problem.places or ())
    is_forced = any(isinstance(each, ForcedDevice) for each in trainer.callbacks)  # type: ignore[attr-defined]
    if nodes >= FEWEST_NODES_FOR_A_GPU or is_forced or trainer.world_size > 1:
        if trainer.is_global_zero:
            notify(
                f"The model trains on {device}, but for its small recurrent decoders, which roll out on the CPU."
            )
        return trainer
    notify(
        f"The model trains on the CPU, and leaves {device} idle: with fewer than {FEWEST_NODES_FOR_A_GPU} places, "
        "its steps are too small for a GPU. Ask for none, or set trainer.force_device=true to try it."
    )
    return build_trainer()
