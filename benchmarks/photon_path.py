"""A fast scan in real time through RunEngine, LiveNPRS and a catalog folder: is any photon lost, and who waits?

With the defaults that is a minute at a million photons a second. `--seconds 100` gives the memory over 1e8 photons.
"""

import argparse
import os
import tempfile
import threading
import time

os.environ["OPHYD_CONTROL_LAYER"] = "dummy"  # the simulated beamline needs no EPICS client

import psutil
from bluesky import RunEngine

from nprs_bluesky import LiveNPRS, simulated_beamline, velocity_scan
from nprs_bluesky.catalog.finding import find_raw
from nprs_bluesky.catalog.raw import raw_blocks


class Watch:
    """Times the RunEngine's messages other than sleeping, and the callback within them."""

    def __init__(self, live):
        self.live, self.in_callback_s, self.in_messages_s = live, 0.0, 0.0
        self.message, self.since = None, 0.0
        self.emitted = self.lost = 0

    def before_message(self, message):
        now = time.perf_counter()
        if self.message not in (None, "sleep", "wait", "prepare"):
            self.in_messages_s += now - self.since
        self.message, self.since = message.command, now

    def __call__(self, name, doc):
        began = time.perf_counter()
        self.live(name, doc)
        self.in_callback_s += time.perf_counter() - began
        if name == "event_page":
            self.emitted += sum(doc["data"]["count"])
            self.lost += sum(doc["data"]["lost"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=1e6, help="photons a second")
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    beamline, engine, process = simulated_beamline(rate_hz=options.rate), RunEngine(), psutil.Process()
    memory, done = [], threading.Event()

    def sample_memory():
        while not done.wait(0.2):
            memory.append(process.memory_info().rss / 1e6)

    with tempfile.TemporaryDirectory() as folder, LiveNPRS(folder, table=False) as live:
        token = engine.subscribe(live)
        engine(velocity_scan(beamline.apd, beamline.drive, duration=1))  # loads and compiles, as a night's first does
        live.wait()
        engine.unsubscribe(token)
        watch = Watch(live)
        engine.subscribe(watch)
        engine.msg_hook = watch.before_message
        threading.Thread(target=sample_memory, daemon=True).start()
        began, cpu_s = time.perf_counter(), time.process_time()
        (uid,) = engine(velocity_scan(beamline.apd, beamline.drive, duration=options.seconds))
        scan_s, cpu_s, scanning = time.perf_counter() - began, time.process_time() - cpu_s, len(memory)
        final = live.wait()
        after_s, began = time.perf_counter() - began - scan_s, time.perf_counter()
        stored = sum(len(block) for _, block in raw_blocks(find_raw(live.catalog, uid)))
        read_s = time.perf_counter() - began
        done.set()
    counted = sum(final.metadata["account"][fate] for fate in ("binned", "outside", "impossible"))
    halves = max(memory[: max(scanning // 2, 1)]), max(memory[scanning // 2 : scanning + 1])
    print(f"photons emitted {watch.emitted:,}, stored {stored:,}, counted live {counted:,}, lost {watch.lost:,}")
    print(f"sustained rate                       {watch.emitted / scan_s:10.3g} photons/s")
    print(f"scan time over counting time         {scan_s / options.seconds:10.3f}")
    print(f"RunEngine's thread in the callback   {watch.in_callback_s / scan_s:10.2%}")
    print(f"RunEngine's thread in any message    {watch.in_messages_s / scan_s:10.2%}")
    print(f"cores in use, with the simulator     {cpu_s / scan_s:10.2f}")
    print(f"solved and stored after the scan     {after_s:10.1f} s")
    print(f"read back                            {stored / read_s:10.3g} photons/s")
    print(
        f"peak memory                          {max(memory):10.0f} MB (scan's halves: {halves[0]:.0f}, {halves[1]:.0f})"
    )
    if watch.lost or not watch.emitted == stored == counted:
        raise SystemExit("photons are missing")


if __name__ == "__main__":
    main()
