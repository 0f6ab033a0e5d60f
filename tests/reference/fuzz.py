"""Damage small logs at random: each must be read, or refused with an `InputError`.

Usage: python tests/reference/fuzz.py [trials] [seed]
"""

import logging
import random
import resource
import sys
import tempfile
import time
from pathlib import Path

import dcips_jax as dc
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.reading import read_log

DATA = Path(__file__).parents[1] / "data"
MOST_SECONDS, MOST_MEGABYTES = 10, 2000
PIECES = (
    *(bytes([byte]) for byte in b"\n\r\0 |:,;\"'{}[]-.e\\\xff"),
    *b"nan inf null true 1e999 0 shared -1 0:0:0 \\ud800 NaN [[1]] {} \xef\xbb\xbf".split(),
    b"9" * 5000,
    b"9" * 19,
    b"[" * 3000,
    b"\n\n",
)
UNIFORM = ReadOptions(target="uniform")
# A sample, and how it is read. Where a log is named too, the sample is that log's target.
SAMPLES = (
    ("spreadsheet_export.csv", ReadOptions(), None),
    ("rare_slot.csv", ReadOptions(), None),
    ("counted_rows.csv", ReadOptions({"count": "count", "segment": "reward"}), None),
    ("probability_vectors.jsonl", ReadOptions({"reward": "outcome.reward"}), None),
    ("skipped_events.dsjson", UNIFORM, None),
    ("vowpal/events.dsjson", UNIFORM, None),
    ("vowpal/vw_plain.json", UNIFORM, None),
    ("vowpal/vw_offered.vw", UNIFORM, None),
    ("vowpal/single.txt", UNIFORM, None),
    ("vowpal/multi.txt", UNIFORM, None),
    ("vowpal/multi_probabilities.predictions", UNIFORM, "vowpal/multi.txt"),
    ("vowpal/single_legacy_actions.predictions", UNIFORM, "vowpal/single.txt"),
    ("named_actions_policy.csv", UNIFORM, "named_actions.csv"),
)


def damage(content: bytes, rng: random.Random) -> bytes:
    if content.startswith(b"{") and rng.random() < 0.2:
        content = b"[" + content.strip().replace(b"\n", b",\n") + b"]"
    for _ in range(rng.choice((1, 1, 2, 5))):
        start = rng.randrange(min(len(content), rng.choice((150, len(content)))) + 1) if content else 0
        stop = start + rng.choice((0, 0, 1, 1, 3, 20, len(content)))
        content = content[:start] + rng.choice((b"", rng.choice(PIECES), rng.choice(PIECES))) + content[stop:]
    return content


def fuzz(trials: int, seed: int) -> tuple[int, float]:
    """How many inputs were read, and the longest that any took."""
    rng, read, slowest = random.Random(seed), 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "damaged")
        for _ in range(trials):
            sample, options, log = rng.choice(SAMPLES)
            path.write_bytes(damage((DATA / sample).read_bytes(), rng))
            start = time.perf_counter()
            try:
                read_log(DATA / log, options._replace(target=path)) if log else read_log(path, options)
                read += 1
            except dc.InputError:
                pass
            except BaseException as error:
                error.add_note(f"The input, from {sample}: {path.read_bytes()[:600]!r}")
                raise
            slowest = max(slowest, time.perf_counter() - start)
    return read, slowest


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    count, first_seed = [*map(int, sys.argv[1:]), *(50_000, 1)[len(sys.argv) - 1 :]]
    accepted, seconds = fuzz(count, first_seed)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{count:,} inputs, {accepted:,} read and the rest refused; slowest {seconds:.2f} s, peak {megabytes:.0f} MB")
    sys.exit(seconds > MOST_SECONDS or megabytes > MOST_MEGABYTES)
