"""An experiment running on worker processes of this machine, or on a Dask scheduler."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from distributed import Client, LocalCluster

from libre_jax._host import limits
from libre_jax._studies import runner
from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.task import Task

MOST_WORKERS = 2 * limits.cores()


def cards() -> list[str]:
    """The names by which CUDA knows the GPUs that this process may use."""
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return visible.split(",")
    return [str(i) for i, device in enumerate(jax.local_devices()) if device.platform == "gpu"]


class _Cluster(LocalCluster):
    """Each new worker gets the card that the fewest others have."""

    def new_worker_spec(self) -> dict[Any, Any]:
        ((name, spec),) = super().new_worker_spec().items()
        if not (offered := cards()):
            return {name: spec}
        taken = [
            each["options"]["env"]["CUDA_VISIBLE_DEVICES"] for each in self.worker_spec.values()
        ]
        own = {"CUDA_VISIBLE_DEVICES": min(offered, key=taken.count)}
        # By default JAX claims most of a card, which several workers may have to share.
        own |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        return {name: spec | {"options": spec["options"] | {"env": own}}}


class RunningStudy:
    """Set `workers` at any time. Only idle ones are taken away, so no task is interrupted."""

    def __init__(self, plan: Experiment, store: Store, workers: int, scheduler: str | None) -> None:
        self.plan, self.workers, self.live_workers = plan, workers, 0
        self._scheduler, tasks = scheduler, runner.missing(plan, store)
        self.error: str | None = None
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(tasks, store), daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(30)

    def _run(self, tasks: list[Task], store: Store) -> None:
        try:
            with runner.connected(self._scheduler) if self._scheduler else _local() as client:
                for task, outcome in runner.run_on(client, tasks, None, lambda: self._room(client)):
                    store.save(task, outcome)
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"

    def _room(self, client: Any) -> float:
        """How many tasks may be under way. A worker with none waiting for it becomes idle."""
        if self._scheduler:
            self.workers = self.live_workers = len(client.nthreads())
            return 0 if self._stopped.is_set() else float("inf")
        cluster, wanted = client.cluster, self.workers
        workers = list(cluster.scheduler.workers.values())
        if len(cluster.worker_spec) < wanted:
            cluster.scale(wanted)
        elif surplus := len(cluster.worker_spec) - wanted:
            busy = {worker.name for worker in workers if worker.processing or worker.has_what}
            if idle := [name for name in cluster.worker_spec if name not in busy][:surplus]:
                cluster.sync(cluster.scale_down, idle)
        self.live_workers = len(cluster.scheduler.workers)
        return 0 if self._stopped.is_set() else wanted


@contextmanager
def _local() -> Iterator[Any]:
    with (
        _Cluster(
            n_workers=0,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=None,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
