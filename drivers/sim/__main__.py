"""The child that `spawn` starts. It answers each line of its standard input with one line."""

import dataclasses
import gc
import json
import sys
import time
from contextlib import suppress

from .bench import SimBench
from .config import SimConfig

LINGER_S = 3.0


def main() -> None:
    gc.freeze()  # What was imported need not be searched for cycles, now or as the process ends.
    with SimBench(SimConfig(**json.loads(input())), recording=False) as bench:
        with suppress(OSError):
            print(json.dumps(dataclasses.asdict(bench.label)), flush=True)
            for line in sys.stdin:
                if line == "quit\n":
                    return
                bench.set_fading(line == "fade\n")
                print("done", flush=True)
        # The parent has died. Its watchdog needs the laser to be there a little longer.
        time.sleep(LINGER_S)


if __name__ == "__main__":
    main()
