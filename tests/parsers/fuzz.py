"""Coverage-guided fuzzing of each decoder, for a bounded time. It needs `pip install atheris`.

python -m tests.parsers.fuzz [--seconds N] [DECODER ...]
"""

import argparse
import contextlib
import logging
import multiprocessing
import sys
import tempfile
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["rendezvous"]):
    from .damage import damaged
    from .decoders import DECODERS


def fuzz(name, seconds, corpus):
    decoder, random = DECODERS[name], Random(0)
    starts = [*decoder.samples, *(damaged(decoder, random) for _ in range(200))]
    for number, sample in enumerate(starts):
        Path(corpus, str(number)).write_bytes(sample)

    def read(data):
        with contextlib.suppress(decoder.refusal):
            decoder.read(data)

    logging.disable()
    limits = [f"-max_total_time={seconds}", "-timeout=5", "-rss_limit_mb=1024", "-max_len=8192"]
    output = ["-verbosity=0", "-print_final_stats=1", f"-artifact_prefix={corpus}/"]
    atheris.Setup([name, corpus, *limits, *output], read)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DECODERS), metavar="DECODER")
    parser.add_argument("--seconds", type=int, default=10)
    arguments, failed = parser.parse_args(), []
    for name in arguments.names:
        print(f"== {name}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory() as corpus:  # libFuzzer ends its process.
            child = multiprocessing.get_context("fork").Process(
                target=fuzz, args=(name, arguments.seconds, corpus)
            )
            child.start()
            child.join()
        failed += [name] * bool(child.exitcode)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
