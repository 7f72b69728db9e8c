"""Jobs on a Dask cluster whose workers have emgd, and see the files under the same paths."""

import logging
from collections.abc import Callable, Generator, Sequence

from emgd.batch.job import run_job
from emgd.batch.plan import Job, Outcome
from emgd.errors import EmgdError

CONNECT_S = 10


def run_on_cluster(
    jobs: Sequence[Job], address: str, say: Callable[[str], None]
) -> Generator[tuple[Job, Outcome], None, None]:
    try:
        import distributed
    except ImportError:
        raise EmgdError(
            "--scheduler needs Dask. Install emgd with its extra: pip install '.[dask]'"
        ) from None
    # Dask logs a traceback for what is reported here in a line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise EmgdError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            say(f"The cluster has no workers yet. Start some with `dask worker {address}`.")
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # a worker was killed, or lacks emgd
                outcome = Outcome(
                    error=f"{job.path}: the cluster could not run it ({type(error).__name__}: {error}). "
                    "Check that the scheduler and every worker have this version of emgd, and memory enough."
                )
            yield job, outcome
