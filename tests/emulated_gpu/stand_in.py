"""A stand-in for CuPy that is as strict as CuPy about what lies on the host and what on which device."""

import ctypes
import functools
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tests.emulated_gpu import nvrtc
from tests.emulated_gpu.timeline import Event, Stream, Timeline, elapsed_milliseconds

_FUNCTIONS = ("zeros", "empty", "take", "concatenate", "where", "stack", "transpose", "count_nonzero", "searchsorted")
_FUNCTIONS += ("arange", "bincount", "cumsum", "repeat", "unique")
_METHODS = ("sum", "min", "max", "argmax", "view", "mean", "reshape", "astype")
_MARK = "// The kernel's source goes here."
_CALL_SECONDS, _BYTES_A_SECOND = 1e-5, 1e10  # of the host, for any operation and for a download


class Card(NamedTuple):
    multiprocessors: int
    threads: int  # that one of them holds
    architecture: int
    memory: int
    slowness: int  # of double precision
    trial_seconds: float  # an assumption, on whose size no test depends


TINY = Card(1, 128, 80, 2**28, 2, 1e-6)
T4 = Card(40, 1024, 75, 16 * 2**30, 32, 3e-6)
A100 = Card(108, 2048, 80, 40 * 2**30, 2, 1e-6)
RTX_4090 = Card(128, 1536, 89, 24 * 2**30, 64, 3e-6)


class OutOfMemoryError(MemoryError):
    pass


class CudaError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"error {status}")
        self.status = status


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, cupy, values):
        self.cupy, self.values, self.device = cupy, np.asarray(values), cupy.current
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.data = SimpleNamespace(ptr=self.values.ctypes.data)
        if self.values.nbytes > cupy.largest_allocation:
            raise cupy.shortage
        cupy.arrays[id(self)] = self

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __bool__(self):
        raise TypeError("Reading a device array in a condition would synchronise.")

    def __len__(self):
        return len(self.values)

    def __getitem__(self, index):
        return self.cupy.call(np.ndarray.__getitem__, self, index)

    def __setitem__(self, index, value):
        self.cupy.unwrap(self)[self.cupy.unwrap(index)] = self.cupy.unwrap(value)

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return self.cupy.call(getattr(ufunc, method), *inputs, **options)

    def __getattr__(self, name):
        if name not in _METHODS:
            raise AttributeError(name)
        return functools.partial(self.cupy.call, getattr(np.ndarray, name), self)


@functools.cache
def _host_library(source, struct, dtype, flags):
    layout = "".join(f"static_assert(offsetof({struct}, {name}) == {at});\n" for name, (_, at) in dtype.fields.items())
    with tempfile.TemporaryDirectory() as folder:
        text = Path(__file__).with_name("cuda.hpp").read_text().replace(_MARK, source + layout)
        command = ["g++", "-std=c++17", "-Og", "-w", "-shared", "-fPIC", "-ffp-contract=off", *flags]
        subprocess.run([*command, "-xc++", "-", "-o", f"{folder}/grid.so"], input=text, text=True, check=True)
        library = ctypes.CDLL(f"{folder}/grid.so")
    library.launch.restype = ctypes.c_bool
    return library


class StandIn:
    """Its kernels are the real ones, run with emulated warps."""

    def __init__(self, card=TINY, devices=2, flags=(), checks_ptx=True):
        self.card, self.flags, self.checks_ptx, self.nvrtc_version = card, flags, checks_ptx, (12, 9)
        self.largest_allocation, self.shortage = np.inf, OutOfMemoryError()
        self.arrays, self.busy_until = weakref.WeakValueDictionary(), []
        self.launches, self.downloaded_bytes = [], 0
        self.timeline, self.streams = Timeline(), {}
        self.of_thread, self.with_context = threading.local(), set()
        for self.of_thread.device in range(devices):
            self.streams[self.current] = [Stream(self)]
        del self.of_thread.device
        stand_in = self

        class Device:
            def __init__(self, index):
                self.index, self.mem_info, self.compute_capability = index, [card.memory] * 2, str(card.architecture)
                self.attributes = {
                    "MultiProcessorCount": card.multiprocessors,
                    "MaxThreadsPerMultiProcessor": card.threads,
                    "SingleToDoublePrecisionPerfRatio": card.slowness,
                }

            def use(self):
                stand_in.set_device(self.index)

            def __enter__(self):
                self.before = stand_in.current
                self.use()

            def __exit__(self, *error):
                stand_in.set_device(self.before)

        self.cuda = SimpleNamespace(
            Device=Device,
            Stream=functools.partial(Stream, self),
            Event=functools.partial(Event, self),
            get_elapsed_time=elapsed_milliseconds,
            get_current_stream=lambda: self.streams[self.current][-1],
            runtime=SimpleNamespace(
                getDeviceCount=lambda: devices,
                getDevice=lambda: self.current,
                getDeviceProperties=lambda number: {"name": b"Stand-in"},
                driverGetVersion=lambda: 12090,
                CUDARuntimeError=CudaError,
            ),
            driver=SimpleNamespace(
                CUDADriverError=CudaError,
                ctxGetCurrent=lambda: int(hasattr(self.of_thread, "device")),
                occupancyMaxActiveBlocksPerMultiprocessor=lambda code, block, shared: self.resident(code) // block,
            ),
            nvrtc=SimpleNamespace(getVersion=lambda: self.nvrtc_version),
            compiler=SimpleNamespace(CompileException=CudaError),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        )

    @property
    def current(self):
        return getattr(self.of_thread, "device", 0)

    def set_device(self, index):
        """Since CUDA 12, this alone sets up a context, which takes memory on that device."""
        self.of_thread.device = index
        self.with_context.add(index)

    def unwrap(self, value):
        if isinstance(value, np.ndarray):
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        if isinstance(value, list | tuple):
            return type(value)(map(self.unwrap, value))
        if isinstance(value, DeviceArray):
            assert value.device == self.current, "an array is used while another device is current"
            self.busy_until = [(array, end) for array, end in self.busy_until if end > self.timeline.now]
            is_busy = any(np.may_share_memory(array, value.values) for array, _ in self.busy_until)
            assert not is_busy, "a kernel is still using the array"
            return value.values
        return value

    def call(self, function, *args, **options):
        self.timeline.now += _CALL_SECONDS
        found = function(*self.unwrap(args), **{key: self.unwrap(v) for key, v in options.items()})
        return [DeviceArray(self, each) for each in found] if isinstance(found, tuple) else DeviceArray(self, found)

    def __getattr__(self, name):
        if name in _FUNCTIONS or isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(self.call, getattr(np, name))
        raise AttributeError(name)

    int32, __version__ = np.int32, "14"

    def asarray(self, values):
        return DeviceArray(self, np.array(values))

    def asnumpy(self, array):
        self.downloaded_bytes += array.values.nbytes
        self.timeline.now += array.values.nbytes / _BYTES_A_SECOND
        return self.unwrap(array).copy()

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)

    def RawModule(self, *, code, options):  # noqa: N802
        assert isinstance(options, tuple)

        def get_function(name):
            launch = self._run_task if name == "task_grid" else self._launch
            function = functools.partial(launch, code, self.checks_ptx and nvrtc.signature(code, options, name))
            function.kernel = SimpleNamespace(ptr=code)
            return function

        return SimpleNamespace(get_function=get_function)

    def resident(self, code):
        """The threads of a kernel that a multiprocessor holds."""
        return self.card.threads

    def _pointed_to(self, struct):
        """The arrays that a struct points to. Where several views begin at an address, it is the first made."""
        own = [array for array in self.arrays.values() if array.device == self.current and array.dtype != np.uint8]
        own.sort(key=lambda array: (array.values.size == 0, array.dtype == np.int64 and array.values.ndim == 3))
        allocated = {array.data.ptr: array for array in reversed(own)}
        pointers = {name: int(struct[name][0]) for name in struct.dtype.names if struct.dtype[name] == np.uint64}
        pointers.pop("key", None)
        extents = [np.lib.array_utils.byte_bounds(array.values) for array in own]
        is_inside = (any(low <= pointer <= high for low, high in extents) for pointer in pointers.values())
        assert all(is_inside), "a pointer is not to this device's memory"
        return {name: allocated[pointer] for name, pointer in pointers.items() if pointer in allocated}

    def _run_task(self, code, signature, grid, block, args):
        task, *ends = args
        assert task.size == 1 and all(type(end) is np.int64 for end in ends)
        assert not signature or signature[0] == [("b", task.nbytes), ("u", 8), ("u", 8)]
        self.unwrap(list(self._pointed_to(task).values()))  # no other kernel may still be using them
        values = [task, *map(np.array, ends)]
        arguments = (ctypes.c_void_p * 3)(*(value.ctypes.data for value in values))
        assert _host_library(code, "Task", task.dtype, self.flags).launch(grid[0], block[0], arguments)

    def _launch(self, code, signature, grid, block, args):
        job, inlined, trials = args
        assert job.size == inlined.size == 1, "CuPy passes only arrays of one element by value"
        assert type(trials) is np.int64
        assert not signature or signature[0] == [("b", job.nbytes), ("b", inlined.nbytes), ("u", trials.nbytes)]
        assert not signature or block[0] <= signature[1]
        assert 1 <= grid[0] < 2**31 and block[0] % 32 == 0
        arrays = self._pointed_to(job)

        share = grid[0] * block[0] / (self.resident(code) * self.card.multiprocessors)
        taken = self.execute(code, grid[0], block[0], args, {name: array.values for name, array in arrays.items()})
        stream = self.cuda.get_current_stream()
        end = self.timeline.schedule(stream, share, taken * self.card.trial_seconds * np.ceil(share))
        self.busy_until += [
            (array.values, end) for name, array in arrays.items() if name != "records"
        ]  # which groups share
        facts = {"device": self.current, "stream": stream, "trials": int(trials), "runs": int(job["runs"][0])}
        self.launches.append(SimpleNamespace(**facts, blocks=grid[0], share=share))

    def execute(self, code, blocks, threads, args, arrays):
        """Returns the most trials that a thread took."""
        job, inlined, trials = args[0], args[1], np.array(args[2])
        arguments = (ctypes.c_void_p * 3)(job.ctypes.data, inlined.ctypes.data, trials.ctypes.data)
        converged = _host_library(code, "Job", job.dtype, self.flags).launch(blocks, threads, arguments)
        assert converged, "the threads of a team disagree on a warp operation"
        return int(trials)
