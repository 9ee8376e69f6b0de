"""The three neural processes that the Interactive Neural Process paper compares (its Figure 2)."""

from dataclasses import replace

from inp_lightning.nn.process_networks import GlobalNetwork, SequentialNetwork, SpatiotemporalNetwork
from inp_lightning.surrogates.base import Schedule
from inp_lightning.surrogates.published.process import NeuralProcess

SEQUENCE_SCHEDULE = Schedule(
    epochs=10,
    steps_per_epoch=120,
    patience=5,
    batch_scenarios=16,
    learning_rate=3e-3,
    final_rate_fraction=0.02,
)


class PaperNP(NeuralProcess):
    """The neural process of Garnelo et al. (2018): one latent for the whole run (eq. 1)."""

    network_class = GlobalNetwork
    default_context_fraction = 0.1
    default_schedule = replace(SEQUENCE_SCHEDULE, steps_per_epoch=80, learning_rate=1e-3)


class SNP(NeuralProcess):
    """The sequential neural process of Singh et al. (2019): q(z_t | x_t-1, x_t, theta_t, z_1:t-1)."""

    network_class = SequentialNetwork
    default_schedule = SEQUENCE_SCHEDULE


class PaperSTNP(NeuralProcess):
    """The paper's spatiotemporal neural process (eq. 2): q(z_t | x_0:t, theta_1:t)."""

    network_class = SpatiotemporalNetwork
    default_schedule = SEQUENCE_SCHEDULE
