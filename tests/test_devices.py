"""Every model and acquisition on a stand-in for a GPU, which refuses what CUDA would."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.strategies import SingleDeviceStrategy

import inp_lightning as inp
from inp_lightning.acquisition.catalogue import ACQUISITIONS, build_acquisition, check_pair
from inp_lightning.errors import UserError
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import Chooser
from inp_lightning.simulators.execution.local import InProcess
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.catalogue import MODELS
from inp_lightning.surrogates.stack.components.latent_state.decoder import LatentStateDecoder
from tests.fake_device import DEVICE, HOST, FakeDevice
from tests.loop.toys import Average
from tests.surrogates.towns import EachTown, Towns

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


class Outbreak(SEIR):
    """With no fixed pool, so that batches are refined by gradient."""

    protocol = inp.Simulator.protocol


SIMULATORS = {"parameters": partial(Outbreak, replicates=2, horizon=6), "graph": partial(Towns, days=6)}


@pytest.fixture(autouse=True)
def training_on_the_device(monkeypatch):
    def trainer(accelerator, **options):
        strategy = SingleDeviceStrategy(DEVICE) if accelerator == "cuda" else "auto"
        return Trainer(accelerator="cpu", strategy=strategy, **options)

    monkeypatch.setattr("inp_lightning.loop.processes.Trainer", trainer)
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
    monkeypatch.setattr(Runner, "_make_pool", lambda runner: InProcess(runner.simulator))


def acquisitions_for(model):
    for name in ACQUISITIONS:
        with suppress(UserError):
            check_pair(model, name)
            yield name


def faults_of(model, simulator, folder):
    """Train a round, resume for another, and there choose with every acquisition, in each of its ways."""
    devices = []

    def choose(finished):
        devices.append(finished.surrogate.device)
        known = Allocation.of(finished.train.scenarios.values, simulator.replicates)
        running = Allocation.of(simulator.space.design(1, seed=9))
        for name in acquisitions_for(model):
            chooser = Chooser(build_acquisition(name), simulator, None, 4, 1, seed=0)
            chooser.choose(finished.surrogate, 2, known.values, known.values[:0])
            chooser.choose_runs(finished.surrogate, 2, known, known[:0], running)

    study = partial(
        inp.fit,
        simulator,
        output_dir=folder,
        model=model,
        model_settings={"schedule": {"epochs": 1, "steps_per_epoch": 2}},
        acquisition="random",
        initial=8,
        batch_size=1,
        candidates=4,
        trainer={"accelerator": "cuda", "force_device": True},
    )
    with FakeDevice() as device:
        study(budget=8)
        study(budget=9, observers=[choose])
    assert devices == [DEVICE]
    assert device.operations
    return device.faults


@pytest.mark.parametrize("inputs", SIMULATORS)
@pytest.mark.parametrize("model", MODELS)
def test_no_model_or_acquisition_mixes_devices(model, inputs, tmp_path):
    assert faults_of(model, SIMULATORS[inputs](), tmp_path) == set()


def test_nor_does_a_graph_that_is_too_large_to_be_dense(monkeypatch, tmp_path):
    monkeypatch.setattr("inp_lightning.nn.graph.diffusion.DENSE_NODE_LIMIT", 0)
    assert faults_of("stnp_paper", SIMULATORS["graph"](), tmp_path) == set()


def test_nor_do_the_components_for_places(tmp_path):
    assert faults_of("stnp", EachTown(days=8), tmp_path) == set()


@pytest.mark.parametrize(
    ("fewest", "said", "place"), [(200, "leaves cpu:1 idle", HOST), (2, "trains on cpu:1, but", DEVICE)]
)
def test_the_default_model_takes_a_gpu_only_for_a_large_graph(fewest, said, place, tmp_path, monkeypatch):
    monkeypatch.setattr("inp_lightning.loop.placement.FEWEST_NODES_FOR_A_GPU", fewest)
    devices = []
    with FakeDevice() as device, pytest.warns(inp.UserNotice, match=said):
        inp.fit(
            Towns(days=6),
            output_dir=tmp_path,
            model_settings={"schedule": {"epochs": 1, "steps_per_epoch": 1}},
            budget=4,
            initial=4,
            trainer={"accelerator": "cuda"},
            observers=[lambda finished: devices.append(finished.surrogate.device)],
        )
    assert (devices, bool(device.operations), device.faults) == ([place], place == DEVICE, set())


def test_a_rollout_costs_a_gpu_the_same_few_operations_for_any_number_of_days():
    def operations(days):
        decoder = LatentStateDecoder(2, 3, 2, range(days), 1)
        decoder.fit_scales(torch.rand(4, days, 1), torch.tensor([True]))
        with FakeDevice() as device:
            static, exogenous = torch.ones(4, 3, device=DEVICE), torch.ones(4, days, 2, device=DEVICE)
            decoder.to(DEVICE).roll(decoder.embed(static, slice(None)), exogenous, slice(None))
        assert not device.faults
        return device.operations

    assert 0 < operations(8) == operations(16)


def test_a_script_that_prefers_float64_gets_the_same_answers_and_keeps_its_default(tmp_path):
    def answers(folder):
        settings = {"schedule": {"epochs": 1, "steps_per_epoch": 2}}
        inp.fit(SIMULATORS["parameters"](), output_dir=folder, model_settings=settings, budget=4, initial=4)
        study = inp.load(folder)
        values = study.suggest(1, acquisition="lig").to_numpy()
        return values, study.surrogate.predict(values, 8).mean, study.surrogate.predict_mean(values)

    usual = answers(tmp_path / "usual")
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_equal(answers(tmp_path / "double"), usual)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


class Careless(Average):
    def loss(self, scenario_indices):
        return (self.level * torch.ones(2)).sum()


class Hasty(inp.Acquisition):
    def choose(self, request):
        return request.top(request.surrogate.inputs(request.candidates).features.numpy()[:, 0])


def test_faults_planted_in_a_model_and_in_an_acquisition_are_found(monkeypatch, tmp_path):
    monkeypatch.setitem(MODELS, "careless", f"{__name__}:Careless")
    monkeypatch.setitem(ACQUISITIONS, "hasty", Hasty)
    found = {
        fault.rpartition(": ")[2] for fault in faults_of("careless", SIMULATORS["parameters"](), tmp_path)
    }
    assert found == {"mul mixes devices", "a device tensor is read by NumPy"}


@pytest.mark.parametrize(
    ("operation", "is_refused"),
    [
        (lambda device, host: device + host, True),
        (lambda device, host: device + host[0], False),
        (lambda device, host: host[0].add_(device[0]), True),
        (lambda device, host: torch.stack([device[0], host[0]]), True),
        (lambda device, host: host[device.long()], True),
        (lambda device, host: device[host.long()], False),
        (lambda device, host: np.asarray(device.exp()), True),
        (lambda device, host: device.cpu() + host, False),
        (lambda device, host: device + host.to(device), False),
        (lambda device, host: torch.rand(2, device=device.device, generator=torch.Generator()), True),
    ],
)
def test_the_stand_in_has_cudas_rules(operation, is_refused):
    with FakeDevice() as device:
        operation(torch.ones(2, device=DEVICE), torch.ones(2))
    assert bool(device.faults) == is_refused
