"""An experiment running on worker processes of this machine."""

import logging
import threading

from distributed import Client, LocalCluster

from libre_jax._host import limits
from libre_jax._studies import runner
from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.task import Task

MOST_WORKERS = 2 * limits.cores()


class RunningStudy:
    """Set `workers` at any time. A task whose worker is taken away starts again on another."""

    def __init__(self, plan: Experiment, store: Store, workers: int) -> None:
        self.plan, self.workers, self.live_workers = plan, workers, 0
        tasks = runner.missing(plan, store)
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
            with (
                LocalCluster(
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

                def wanted() -> bool:
                    if len(cluster.worker_spec) != self.workers:
                        cluster.scale(self.workers)
                    self.live_workers = len(cluster.scheduler.workers)
                    return not self._stopped.is_set()

                for task, outcome in runner.run_on(client, tasks, None, wanted):
                    store.save(task, outcome)
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"
