"""Streams and events on a virtual clock. A launch returns at once, and the host's time passes only as it waits."""

import contextlib


class Timeline:
    def __init__(self):
        self.now = 0.0
        self.running = []  # the (device, end, share of the device) of kernels

    def wait_until(self, time):
        self.now = max(self.now, time)

    def schedule(self, stream, share, seconds):
        """Kernels on different streams overlap, if the device has room for both. Returns when this one ends."""
        self.running = [kernel for kernel in self.running if kernel[1] > self.now]
        start = max(self.now, stream.idle_from)
        others = sorted((end, taken) for device, end, taken in self.running if device == stream.device and end > start)
        while others and share + sum(taken for _, taken in others) > 1 + 1e-9:
            start = others.pop(0)[0]
        stream.idle_from = start + seconds
        self.running.append((stream.device, stream.idle_from, share))
        return stream.idle_from


class Event:
    def __init__(self, cupy, block=False):
        self.cupy, self.device, self.time = cupy, cupy.current, None

    def record(self, stream=None):
        stream = stream or self.cupy.cuda.get_current_stream()
        assert stream.device == self.device == self.cupy.current, "an event is recorded on another device"
        self.time = max(self.cupy.timeline.now, stream.idle_from)

    def synchronize(self):
        self.cupy.timeline.wait_until(self.time)


def elapsed_milliseconds(start, end):
    assert end.time <= end.cupy.timeline.now, "the event has not happened yet"
    return 1000 * (end.time - start.time)


class Stream(contextlib.AbstractContextManager):
    def __init__(self, cupy, non_blocking=False):
        self.cupy, self.device, self.idle_from = cupy, cupy.current, 0.0

    def __enter__(self):
        assert self.device == self.cupy.current, "a stream is used while another device is current"
        self.cupy.streams[self.device].append(self)

    def __exit__(self, *error):
        self.cupy.streams[self.device].pop()

    def record(self):
        event = Event(self.cupy)
        event.record(self)
        return event

    def wait_event(self, event):
        self.idle_from = max(self.idle_from, event.time)

    def synchronize(self):
        self.cupy.timeline.wait_until(self.idle_from)
