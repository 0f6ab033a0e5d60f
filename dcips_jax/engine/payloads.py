"""A job on its way to a worker, with the evidence by which that worker checks its copy of the user's code.

A function from a module travels by name, so a worker runs whatever its own module of that name holds.
"""

import functools
import pickle
from typing import NamedTuple

from dcips_jax.backend import hardware, numerics
from dcips_jax.engine.code_changes import CodeStatus, compare_digests, sums_agree
from dcips_jax.engine.local import run_range
from dcips_jax.errors import InputError
from dcips_jax.fingerprints import Digests, unique_id
from dcips_jax.kernels.job import Job, Sums

_PROBE_REPETITIONS = 256
_REMEDY = "Copy its module, as it is now, to the workers and restart them."


class Payload(NamedTuple):
    """What is sent to every worker."""

    job: Job
    call_id: str  # No two payloads are equal, so a worker checks each.
    on_cpu: bool  # Whether the sender is.
    code: Digests  # The sender's digests of the user's own code.
    probe_repetitions: int
    probe: list[Sums]  # The sender's sums over that many repetitions, for where digests cannot tell.


def pack(job: Job) -> bytes:
    """Return the job's payload, pickled."""
    import cloudpickle

    code = job.own_code()
    probe_repetitions = min(job.kernel.capacity, _PROBE_REPETITIONS) if code else 0

    payload = Payload(
        job=job,
        call_id=unique_id(),
        on_cpu=hardware.on_cpu(),
        code=code,
        probe_repetitions=probe_repetitions,
        probe=_sums(job, probe_repetitions),
    )
    return cloudpickle.dumps(payload)


@functools.lru_cache(maxsize=2)
def unpack(content: bytes) -> list[Job]:
    """Return a payload's job in parts that suit this process, once it has shown that it computes as the sender does."""
    try:
        with numerics.fixed_numerics():  # A JAX array of float64 would be rounded otherwise.
            payload: Payload = pickle.loads(content)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker cannot load your own estimator or environment ({error}). {_REMEDY}") from None

    if not _is_same_code(payload):
        raise InputError(f"Your own estimator or environment computes something else on a worker than here. {_REMEDY}")
    return payload.job.split(payload.job.slots)


def _is_same_code(payload: Payload) -> bool:
    # The worker's versions have been checked already, so only its device can differ.
    same_setup = payload.on_cpu == hardware.on_cpu()
    status = compare_digests(payload.code, payload.job.own_code(), same_setup)

    if status is CodeStatus.UNKNOWN:
        comparable = payload.job.kernel.comparable_sums
        found = _sums(payload.job, payload.probe_repetitions)
        return all(map(sums_agree, map(comparable, payload.probe), map(comparable, found)))
    return status is CodeStatus.SAME


def _sums(job: Job, repetitions: int) -> list[Sums]:
    """Each setting's, over its first repetitions."""
    return [tally.sums for part in job.split(job.slots) for tally in run_range(part, 0, repetitions)]
