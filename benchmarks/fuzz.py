"""Feed spoilt inputs to xlenskin's own parsers. Each must give a result or one of xlenskin's own errors.

    python benchmarks/fuzz.py --minutes 20
    python benchmarks/fuzz.py --replay 1234

The cases run in a child process with a cap on its memory, so that a crash or a hang is a finding too.
"""

import argparse
import collections
import multiprocessing
import random
import resource
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path

from inputs.spoilt import TARGETS
from measure import peak_gigabytes

from xlenskin.core.errors import is_refusal

MOST_BYTES = 4 * 2**30  # of address space
MOST_SECONDS = 20  # of processor time for one case


def chosen(seed):
    source = random.Random(seed)
    return source.choices(list(TARGETS), list(TARGETS.values()))[0], source


def outcome(seed, folder):
    target, source = chosen(seed)
    try:
        target(source, folder)
    except Exception as error:
        if is_refusal(error) and not isinstance(error, MemoryError):
            return "refused"
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "xlenskin" in Path(frame.filename).parts] or frames
        return f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}\t{error!s:.100}"
    return "read"


def work(first, folder, pipe):
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    for seed in range(first, sys.maxsize):
        resource.setrlimit(
            resource.RLIMIT_CPU, (int(time.process_time()) + MOST_SECONDS, resource.RLIM_INFINITY)
        )
        pipe.send((outcome(seed, folder), peak_gigabytes(), time.process_time()))


def outcomes(seed, folder):
    """Each seed's outcome, with the peak of memory and the processor time that it took."""
    while True:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=work, args=(seed, folder, theirs))
        child.start()
        theirs.close()
        try:
            before = 0.0
            while ours.poll(30 * MOST_SECONDS):
                said, peak, clock = ours.recv()
                yield seed, said, peak, clock - before
                seed, before = seed + 1, clock
        except EOFError:
            child.join()
        finally:
            child.kill()
        yield seed, f"hang or crash, with exit code {child.exitcode}", 0.0, 0.0
        seed += 1


def fuzz(first, minutes, folder):
    counts, findings, most, spent = collections.Counter(), set(), (0.0, 0.0), 0.0
    stopped = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: stopped.set())  # Ctrl-C still gives the summary
    for seed, said, peak, seconds in (cases := outcomes(first, folder)):
        name, is_fine = chosen(seed)[0].__name__, said in ("read", "refused")
        counts[name, said if is_fine else "failed"] += 1
        if not is_fine and (place := said.partition("\t")[0]) not in findings:
            findings.add(place)
            print(f"{name}, seed {seed}: {' '.join(said.split())}", flush=True)
        most, spent = (max(most[0], peak), max(most[1], seconds)), spent + seconds
        if spent > 60 * minutes or stopped.is_set():
            cases.close()
    for name in (target.__name__ for target in TARGETS):
        print(f"{name:<15}", *(f"{counts[name, kind]:>7} {kind}" for kind in ("read", "refused", "failed")))
    print(f"{counts.total()} cases in {spent / 60:.1f} minutes of processor time")
    print(f"At most {most[0]:.2f} GB resident, and {most[1]:.1f} s for one case")
    return bool(findings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20, help="of processor time")
    parser.add_argument("--seed", type=int, default=0, help="the first case")
    parser.add_argument("--replay", type=int, help="run one case, and show its traceback")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.replay is None:
            sys.exit(fuzz(options.seed, options.minutes, Path(scratch)))
        replayed, source = chosen(options.replay)
        replayed(source, Path(scratch))
