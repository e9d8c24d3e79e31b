"""What the channel is compared with. Each trains a task's model in place, on the same data from the same weights."""

import warnings

import numpy as np
import torch

from fedrdq.accounting import RoundPlan, plan_run
from fedrdq.simulations import models
from fedrdq.simulations.simulate.clients import train_locally
from fedrdq.simulations.simulate.task import Task
from fedrdq.strategies.protocol import randomness
from fedrdq.strategies.server.roster import draw_cohort


def ideal_plan(task: Task) -> RoundPlan:
    """The least exactly Gaussian noise for the task's budget, with no colluders and no limit on the cohort."""
    settings = task.settings
    return plan_run(
        rounds=settings.rounds,
        epsilon=settings.epsilon,
        delta=settings.delta,
        population=settings.clients,
        slots=settings.clients,
        parameters=task.parameters,
        sample_rate=task.plan.sample_rate,
        clipping_norm=settings.clipping_norm,
        unit=settings.unit,
        shaping="layered",
        colluders=0,
    )


def federated_average(task: Task, privacy: RoundPlan | None) -> None:
    """FedAvg with server momentum on float32 updates: DP-FedAvg with `privacy`, else neither clipped nor noised.

    A seeded task gets the cohorts that `RDQStrategy` draws from that seed, so that the comparison is paired.
    """
    settings = task.settings
    rng = np.random.default_rng([task.entropy, 0])
    weights, velocity = models.weights(task.model), np.zeros(task.parameters)
    for number in range(1, settings.rounds + 1):
        seed = randomness.derive(settings.seed, "round", number)
        total = np.zeros(task.parameters)
        for client in draw_cohort(range(settings.clients), task.plan.sample_rate, settings.clients, seed):
            update = train_locally(settings, weights, task.shards.of(client), (task.entropy, client, number)) - weights
            norm = float(np.linalg.norm(update))
            total += update * (privacy.clipping_norm / norm) if privacy and norm > privacy.clipping_norm else update
            task.traffic.payloads += 1
            task.traffic.payload_bytes += update.nbytes
        if privacy:
            total += rng.normal(0, privacy.noise_multiplier * privacy.clipping_norm, task.parameters)
        velocity = settings.momentum * velocity + total / (task.plan.sample_rate * settings.clients)
        weights = (weights + velocity).astype(np.float32)
    models.set_weights(task.model, weights)


def central_dp_sgd(task: Task, privacy: RoundPlan) -> None:
    """Opacus's own DP-SGD on all the records in one place, with Poisson batches of the same expected size."""
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer
    from opacus.utils.uniform_sampler import UniformWithReplacementSampler

    settings, examples = task.settings, task.shards.examples
    generator = torch.Generator().manual_seed(task.entropy)
    model = GradSampleModule(task.model)
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=settings.learning_rate, momentum=settings.momentum),
        noise_multiplier=privacy.noise_multiplier,
        max_grad_norm=privacy.clipping_norm,
        expected_batch_size=settings.batch_size,
        generator=generator,
    )
    batches = UniformWithReplacementSampler(
        num_samples=len(examples.labels), sample_rate=privacy.sample_rate, steps=settings.rounds, generator=generator
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Full backward hook is firing")
        for batch in batches:
            inputs, targets = models.tensors(examples.take(np.array(batch, dtype=np.int64)))
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(inputs), targets).backward()
            optimizer.step()
    model.to_standard_module()
