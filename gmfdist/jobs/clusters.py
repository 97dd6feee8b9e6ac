"""A Dask cluster on this machine, or a connection to one that is running."""

from __future__ import annotations

import asyncio
import logging
import signal
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Worker
from distributed.comm import connect, get_address_host_port
from distributed.comm.core import FatalCommClosedError

from gmfdist.errors import GmfdistError, InputError
from gmfdist.jobs.dispatch import RESOURCE, TASK, Capacity, capacity_of
from gmfdist.jobs.plan import Plan
from gmfdist.jobs.store import load_json

LOOPBACK_HTTP = "127.0.0.1:0"
SETTINGS = {
    # A launch is worth a worker of its own, however short Dask guesses it to be.
    "distributed.scheduler.default-task-durations": {TASK: "1h"},
    "distributed.scheduler.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
}


@dataclass(frozen=True)
class Connection:
    """A client of a Dask cluster, and the capacity of its workers."""

    client: Client
    workers: Capacity
    tend: Callable[[], None] = lambda: None
    """A function that maintains the cluster, and must be called every so often while jobs run."""


def local_workers(plan: Plan) -> int:
    """Return how many workers this machine's cores allow, if each runs the plan's largest launch."""
    return max(1, CPU_COUNT // max(plan.ranks, 1))


def dask_setup(_: Worker) -> None:
    """Make a local worker ignore Ctrl-C, since it is for submit to stop the workers.

    Dask calls this in each of them.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local(plan: Plan, count: int) -> Iterator[Connection]:
    """Start a cluster of up to ``count`` workers on this machine, and yield a connection to it.

    It listens on loopback and under TLS, since a scheduler runs any code that any user of the machine sends
    it.
    """
    threads = plan.ranks // min(group.ranks for group in plan.groups)
    slots = count * threads
    with (
        tempfile.TemporaryDirectory(prefix="gmfdist-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({**SETTINGS, "temporary-directory": scratch}),
        LocalCluster(
            n_workers=min(count, len(plan.batches(slots))),
            threads_per_worker=threads,
            resources={RESOURCE: plan.ranks},
            memory_limit=None,
            preload=[__name__],
            host="127.0.0.1",
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": LOOPBACK_HTTP},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Connection(client, capacity_of(client, plan)._replace(slots=slots))


def _credentials(ca_file: str | None, cert: str | None, key: str | None) -> Security:
    if not (ca_file or cert or key):
        return Security()  # from Dask's own configuration
    if not (ca_file and cert):
        raise InputError("TLS needs --tls-ca-file and --tls-cert, and --tls-key if the key has its own file")
    for name in filter(None, (ca_file, cert, key)):
        if not Path(name).is_file():
            raise InputError(f"{name}: no such file")
    return Security(tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True)


@dataclass(frozen=True)
class Remote:
    """A scheduler that is already running."""

    address: str
    security: Security

    @classmethod
    def parse(cls, address: str | None, file: str | None, *tls_files: str | None) -> Remote:
        """Validate a scheduler's address or file, without connecting.

        ``tls_files`` are the authority, the certificate and the key.
        """
        if file and not Path(file).is_file():
            raise InputError(f"{file}: no such scheduler file; has the scheduler started?")
        if not isinstance(address := load_json(Path(file)).get("address") if file else address, str):
            raise InputError(f"{file} is not a scheduler file: it gives no address")
        security = _credentials(*tls_files)
        try:
            encrypted = security.get_connection_args("client")["ssl_context"] is not None
        except ssl.SSLError as error:
            raise InputError(f"the TLS files are not a PEM authority, certificate and key: {error}") from None
        if "://" not in address:
            address = f"{'tls' if encrypted else 'tcp'}://{address}"
        try:
            get_address_host_port(address)
        except (ValueError, NotImplementedError):
            raise InputError(f"{address} is not a scheduler's address, such as tcp://HOST:8786") from None
        if address.startswith("tls:") and not encrypted:
            raise InputError(f"{address} needs --tls-ca-file, --tls-cert and --tls-key")
        if address.startswith("tcp:") and security.require_encryption:
            raise InputError(f"TLS was asked for, but {address} is not a tls:// address")
        return cls(address, security)

    @contextmanager
    def connect(self, plan: Plan) -> Iterator[Connection]:
        try:
            # A client that fails to connect takes as long again to close.
            asyncio.run(self._knock())
            client = Client(self.address, security=self.security, set_as_default=False)
        except (OSError, FatalCommClosedError) as error:
            cause = error.__cause__ or error
            raise GmfdistError(f"cannot reach the scheduler at {self.address}: {cause}") from None
        with client:
            yield Connection(client, capacity_of(client, plan))

    async def _knock(self) -> None:
        """Open and close one connection, to fail early if the scheduler cannot be reached."""
        comm = await connect(self.address, **self.security.get_connection_args("client"))
        await comm.close()
